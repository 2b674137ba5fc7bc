"""A fleet's state from its records: a row for each vehicle, and the anomalies that they share."""

from __future__ import annotations

from collections import Counter, defaultdict
from typing import Any, NamedTuple

from firmware_py.cli.display import FIRST_DATE_S
from firmware_py.events import ALERT, ANOMALY, Event
from hil.monitor.records import MAX_VEHICLES, is_name
from hil.monitor.vehicle import LOST, ONLINE, SILENT, UNKNOWN, Vehicle, text_of

DAY_S = 24 * 3600
STEP_S = 300  # counts leave the window in steps of this
MANY = 3  # vehicles; or two, where those are half of their bundle's
MAX_KINDS = 20_000  # of anomaly, in all; any further ones are counted, and not grouped
GAP, LOOK = "training_gap", "worth_a_look"


class Kind(NamedTuple):
    """Of anomaly."""

    bundle: str | None
    channel: str | None
    can_id: str | None
    reason: str | None


Tally = tuple[str, str, Kind | None]  # the vehicle, the grade and an anomaly's kind


class Fleet:
    def __init__(self, window_s: float = DAY_S) -> None:
        self.vehicles: dict[str, Vehicle] = {}
        self.left_out = 0  # records of vehicles past the limit
        self._window_s = window_s
        self._steps = defaultdict[int, Counter[Tally]](Counter)
        self._counts = Counter[Tally]()
        self._tallies: dict[Tally, Tally] = {}  # so that the steps share their keys
        self._evidence: dict[Kind, str] = {}

    def take(self, event: Event, now_s: float, live: bool = False) -> None:
        """Each record once. `live`: it came from a broker, and not from a file."""
        name: Any = event.get("vehicle")
        if not (is_name(name) and (name in self.vehicles or len(self.vehicles) < MAX_VEHICLES)):
            self.left_out += 1
            return
        vehicle = self.vehicles.get(name) or self.vehicles.setdefault(name, Vehicle())
        made_s = event.get("time", event.get("t"))
        is_dated = isinstance(made_s, int | float) and FIRST_DATE_S <= made_s <= now_s + STEP_S
        made_s = min(made_s, now_s) if is_dated else None  # type: ignore[type-var]
        vehicle.take(event, made_s, now_s, live)
        # What a broker brings is news, however long it waited and whatever its clock says.
        counted_s = now_s if live else made_s or now_s
        if event["event"] in (ALERT, ANOMALY) and counted_s > now_s - self._window_s:
            tally = name, event["event"], self._kind(event, vehicle)
            tally = self._tallies.setdefault(tally, tally)
            self._steps[int(counted_s // STEP_S)][tally] += 1
            self._counts[tally] += 1

    def _kind(self, event: Event, vehicle: Vehicle) -> Kind | None:
        if event["event"] != ANOMALY:
            return None
        where = (text_of(event, key) for key in ("channel", "can_id", "reason"))
        kind = Kind(text_of(event, "bundle") or vehicle.bundle, *where)
        if kind not in self._evidence and len(self._evidence) >= MAX_KINDS:
            return None
        self._evidence[kind] = text_of(event, "evidence") or ""
        return kind

    def snapshot(self, now_s: float) -> dict[str, Any]:
        """What needs attention comes first."""
        self._forget(now_s)
        counts, seen = Counter[tuple[str, str]](), defaultdict[Kind, dict[str, int]](dict)
        for (name, grade, kind), count in self._counts.items():
            counts[name, grade] += count
            if kind:
                seen[kind][name] = count
        rows = [
            _row(name, own, own.state(now_s, self._window_s))
            | {
                key: max(counts[name, grade], own.told(grade, now_s - self._window_s))
                for grade, key in ((ALERT, "alerts"), (ANOMALY, "anomalies"))
            }
            for name, own in self.vehicles.items()
        ]
        sizes = Counter(own.bundle for own in self.vehicles.values())
        groups = [self._group(kind, names, sizes[kind.bundle]) for kind, names in seen.items()]
        return {
            "time": round(now_s, 3),
            "window_s": self._window_s,
            "vehicles": sorted(rows, key=_urgency),
            "anomalies": sorted(groups, key=lambda g: (-len(g["vehicles"]), -g["count"])),
            "left_out": self.left_out,
        }

    def _forget(self, now_s: float) -> None:
        old = [step for step in self._steps if (step + 1) * STEP_S <= now_s - self._window_s]
        for step in old:
            self._counts.subtract(self._steps.pop(step))
        if old:
            self._counts = +self._counts
            self._tallies = {tally: tally for tally in self._counts}
            kinds = {kind for _, _, kind in self._counts}
            self._evidence = {k: text for k, text in self._evidence.items() if k in kinds}

    def _group(self, kind: Kind, names: dict[str, int], size: int) -> dict[str, Any]:
        size = max(size, len(names))  # some may have another bundle by now
        is_many = kind.bundle and (len(names) >= MANY or 1 < len(names) >= size / 2)
        return {
            **kind._asdict(),
            "verdict": GAP if is_many else LOOK,
            "vehicles": sorted(names),
            "of_vehicles": size,
            "count": sum(names.values()),
            "evidence": self._evidence[kind],
        }


def _row(name: str, own: Vehicle, state: str) -> dict[str, Any]:
    return {
        "vehicle": name,
        "online": None if state == UNKNOWN else state == ONLINE,
        "state": state,
        "last_heard": own.heard_s and round(own.heard_s, 3),
        "release": own.release,
        "bundle": own.bundle,
        "fits": own.fits,
        "detecting": own.detecting,
        "bus": own.bus,
        "shares_name": own.shares_name,
        "open_incidents": len(own.open) + own.unlisted,
        "open": sorted(own.open.values(), key=lambda incident: incident["grade"]),
    }


def is_blind(row: dict[str, Any]) -> bool:
    """An attack on it would not be heard of."""
    return row["state"] in (SILENT, LOST) or row["fits"] is False or row["bus"] == "down"


def has_open_alert(row: dict[str, Any]) -> bool:
    return any(incident["grade"] == ALERT for incident in row["open"])


def _urgency(row: dict[str, Any]) -> tuple[object, ...]:
    return not has_open_alert(row), not row["alerts"], not is_blind(row), row["vehicle"]
