"""Loads the suppression file that goes with a bundle. Where bundles must be signed, so must it."""

from __future__ import annotations

import datetime
import logging
from collections.abc import Iterable, Iterator, Mapping, Set
from pathlib import Path

from firmware_py.bundle.signature import verify_file
from firmware_py.config.suppress_file import MAX_BYTES, Entry, parse_entries
from firmware_py.decide import names
from firmware_py.decide.mutes import REASONS
from firmware_py.frames import EXTENDED, format_id
from firmware_py.model.profile import Profile

logger = logging.getLogger(__name__)

Profiles = Mapping[str | None, Profile]  # by bus


def load_entries(path: Path, trusted_key: Path | None = None) -> list[Entry]:
    """All of them, expired or not."""
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    entries = parse_entries(content, str(path), REASONS)
    if trusted_key:
        verify_file(trusted_key, path, content)
    return entries


def entries_for_today(path: Path | None, profiles: Profiles | None = None) -> list[Entry]:
    """For a workstation, whose clock is right. It warns of the entries that can mute nothing."""
    entries = load_entries(path) if path else []
    today = datetime.datetime.now(datetime.timezone.utc).date()
    for entry, words in _idle(entries, today, profiles or {}):
        logger.warning("%s, line %d: %s", path, entry.line, words)
    return [entry for entry in entries if entry.holds_on(today)]


def warn_of_unknown_ids(
    path: Path | None, entries: Iterable[Entry], profiles: Iterable[Profile], heard: Set[int]
) -> None:
    """After a scan. `heard` are the IDs of entries that its traffic had."""
    known = heard | {can_id for profile in profiles for can_id in profile.ids["can_id"].tolist()}
    for entry in entries:
        if isinstance(entry.can_id, int) and entry.can_id not in known:
            twin = entry.can_id ^ EXTENDED
            remedy = f"did you mean {format_id(twin)}?" if twin in known else "check the ID"
            logger.warning(
                "%s, line %d: %s is in neither the bundle nor the traffic; %s",
                *(path, entry.line, format_id(entry.can_id), remedy),
            )


def _idle(
    entries: Iterable[Entry], today: datetime.date, profiles: Profiles
) -> Iterator[tuple[Entry, str]]:
    rows = (row for profile in profiles.values() for row in profile.tables.get("signals", ()))
    known = {names.text(row["name"]).lower() for row in rows}
    for entry in entries:
        if not entry.holds_on(today):
            yield entry, f"the entry expired on {entry.until}"
        elif profiles and entry.signal and entry.signal.lower() not in known:
            yield entry, f"the bundle has no signal {entry.signal}; export it with --dbc"
        elif len(profiles) > 1 and entry.channel and entry.channel not in profiles:
            yield entry, f"the bundle has no bus {entry.channel}"
