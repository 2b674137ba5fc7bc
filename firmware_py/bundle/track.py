"""A track record on disk: pages of counts, each tied to the very rule that it is about."""

from __future__ import annotations

import hashlib
import math
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from firmware_py.checks import CHECKS
from firmware_py.checks.signals.plausibility import Plausibility
from firmware_py.checks.timing.model import timing_rows
from firmware_py.engine.track import RuleKey, Tally, rules_of
from firmware_py.errors import PirdError
from firmware_py.events import Encoder, decode, event
from firmware_py.frames import Array, format_id, parse_id
from firmware_py.model.profile import Profile
from firmware_py.preprocess.state import groups_by_slot

VERSION = 1
REVISION = 1  # of the checks' logic. Raising it makes every earlier count one of another rule
FINGERPRINT_DIGITS = 12
MAX_BYTES = 16 << 20
PAGE_S = 4 * 3600  # with the vehicle on: the most that one damaged file, or one attack, spoils
PAGE_NAME = re.compile(r"track-\d+-[0-9a-f]{8}\.json", re.ASCII)

Row = tuple[str | None, int, str, str]  # the bus, the rule's ID and check, and its fingerprint


def fingerprints(profile: Profile) -> dict[RuleKey, str]:
    """Two rules have the same one if they have the same limits, schedule and model."""
    ids, model = profile.ids["can_id"], profile.model
    timing, groups = timing_rows(profile), groups_by_slot(profile)
    found = {}
    for can_id, check in rules_of(profile):
        table, slot = profile.tables[check], ids.searchsorted(can_id)
        rows = table[table["can_id"] == can_id]
        rows = _with_references(rows, table) if check == Plausibility.name else rows
        # More training moves a period by microseconds, and numbers the groups anew.
        parts: list[object] = [REVISION, check, f"{profile.ids['period_us'][slot]:.1e}"]
        parts += [bool(groups[name][slot]) for name in ("group", "ignition", "reacts")]
        if CHECKS[check].reads_model:
            parts += [timing[slot].tobytes(), model and (model.threshold, model.k)]
            # `forest` reports what the others that read the model are not there to name.
            parts += [name for name in profile.checks if CHECKS[name].reads_model]
        digest = hashlib.sha256(repr(parts).encode() + rows.tobytes()).hexdigest()
        found[can_id, check] = digest[:FINGERPRINT_DIGITS]
    return found


def _with_references(own: Array, table: Array) -> Array:
    return np.concatenate([own, table[np.isin(table["key"], own["reference"])]])


@dataclass
class Page:
    """What one gateway counted with one bundle, over a few hours of driving."""

    serial: str  # random; a later copy of the page has the same
    bundle: str
    seconds: float = 0.0  # with the vehicle on
    rows: dict[Row, Tally] = field(default_factory=dict)
    runs: set[str] = field(default_factory=set)  # of the gateway; its drives' names have them too

    def encode(self) -> bytes:
        rules = [
            [bus, format_id(can_id), check, mark, round(s, 1), fired]
            for (bus, can_id, check, mark), (s, fired) in self.rows.items()
        ]
        fields = {"version": VERSION, "bundle": self.bundle, "seconds": round(self.seconds, 1)}
        return Encoder(self.serial).line(
            event("track_record", 0, **fields, runs=sorted(self.runs), rules=rules)
        )


def read_page(path: Path) -> Page:
    with path.open("rb") as file:
        fields = decode(file.read(MAX_BYTES)) or {}
    if isinstance(version := fields.get("version"), int) and version > VERSION:
        raise PirdError(f"{path} is from a newer release; update pird-gateway here")
    try:
        rows, runs = dict(map(_row, fields["rules"])), set(map(str, fields["runs"]))
        return Page(fields["run"], str(fields["bundle"]), _amount(fields["seconds"]), rows, runs)
    except (LookupError, ValueError, TypeError, AttributeError, OverflowError) as error:
        raise PirdError(f"{path} is damaged, edited or no track record; pull it again") from error


def _row(values: list[Any]) -> tuple[Row, Tally]:
    bus, name, check, mark, seconds, fired = values
    row = bus and str(bus), parse_id(name), str(check), str(mark)
    return row, Tally(_amount(seconds), int(_amount(fired)))


def _amount(value: Any) -> float:
    if not 0 <= value < math.inf:
        raise ValueError(value)
    return float(value)
