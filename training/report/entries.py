"""One suppression file for all the incidents that a report shows. The user says why."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from firmware_py.cli import printable
from firmware_py.config.suppress_file import MAX_ENTRIES, WHOLE_BUS, format_entry
from firmware_py.host.disk import write_whole
from training.data.truth import Incident
from training.evaluation.outcomes import Outcome

logger = logging.getLogger(__name__)

HEADING = "# Keep only the entries that you know to be harmless, and fill in `why` for each.\n"
MAX_PLACES = 3  # that an entry's comment lists

Keys = tuple[tuple[str, str], ...]


def suppression_file(shown: Iterable[tuple[Outcome, Incident]]) -> str:
    """Empty without incidents. As `why` is left empty, nothing takes the file as it is."""
    places: dict[Keys, dict[str, None]] = {}
    for outcome, incident in shown:
        verdict, case = outcome.verdict, outcome.case
        known = incident not in verdict.false_alerts and incident not in verdict.anomalies
        place = (
            f"{incident.alert['event']} in {case.name} at {incident.start_s - case.origin_s:.2f} s"
        )
        for keys in _keys(incident, outcome.bus):
            places.setdefault(keys, {})[place + ", DURING A KNOWN ATTACK" * known] = None
    entries = [_entry(keys, list(own)) for keys, own in places.items()]
    return "\n".join([HEADING, *entries[:MAX_ENTRIES]]) if entries else ""


def _keys(incident: Incident, bus: str | None) -> Iterator[Keys]:
    """For each ID and check that took part."""
    for event in (incident.alert, *incident.escalations):
        for can_id in event.get("can_ids") or [event["can_id"] or WHOLE_BUS]:
            keys = {"can_id": can_id, "reason": event["reason"]}
            keys |= {"signal": printable(event["signal"])} if "signal" in event else {}
            keys |= {"channel": printable(bus)} if bus else {}
            yield tuple(keys.items())


def _entry(keys: Keys, places: list[str]) -> str:
    more = [f"and {len(places) - MAX_PLACES} more"] * (len(places) > MAX_PLACES)
    comments = [f"# {printable(place)}" for place in (*places[:MAX_PLACES], *more)]
    return "\n".join([*comments, format_entry({**dict(keys), "why": ""}), ""])


def write_beside(report: Path, text: str) -> Path | None:
    """An earlier file is replaced only while nobody has filled it in."""
    if not (text and report.is_file()):
        return None
    path = report.with_suffix(".suppress.toml")
    if path.exists():
        earlier = path.read_bytes().decode(errors="replace") if path.is_file() else ""
        if not earlier.startswith(HEADING) or re.search(r'(?m)^\s*why\s*=(?! ""$)', earlier):
            logger.warning(
                "%s has your changes, and is kept; the new entries are in the report", path
            )
            return None
    write_whole(path, text.encode(errors="replace"), "--report")
    return path
