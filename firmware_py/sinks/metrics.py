"""The latest heartbeat as Prometheus metrics, in a text file for the node exporter."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import product
from pathlib import Path

from firmware_py import __version__
from firmware_py.can.services import SEVERITIES
from firmware_py.checks import CURRENT
from firmware_py.errors import PirdError
from firmware_py.events import ALERT, ANOMALY
from firmware_py.host.disk import write_whole
from firmware_py.sinks.base import Notify, Sink
from firmware_py.sinks.records import Record

BY_REASON = {ALERT: "alerts_by_reason_total", ANOMALY: "anomalies_by_reason_total"}

Tally = Counter[tuple[str, str | None, str, str]]  # by grade, bus, reason and severity
Sample = tuple[str, Mapping[str, str], float]

HELP = {
    "info": "The bundle, the run and the release.",
    "heartbeat_timestamp_seconds": "When this was written.",
    "frames_total": "Data frames taken in.",
    "dropped_frames_total": "Frames lost because the gateway fell behind.",
    "error_frames_total": "Error frames.",
    "alerts_total": "Alerts raised.",
    "anomalies_total": "Anomalies told.",
    "alerts_by_reason_total": "Alerts raised, by their check and severity.",
    "anomalies_by_reason_total": "Anomalies told, likewise.",
    "suppressed_flags_total": "Flags that a condition or the suppression file explained.",
    "open_incidents": "Incidents that are open.",
    "open_alerts": "Those of them that are alerts.",
    "lag_seconds": "The longest that a frame waited, between two heartbeats.",
    "interface_up": "Whether the interface is open.",
    "bus_awake": "Whether frames arrive.",
    "bundle_mismatch": "Whether alerts are off because the bundle is for another bus.",
    "detecting": "Whether the gateway has a bundle, and does not only record.",
    "recorded_seconds": "How long the drives on the gateway are.",
    "recorded_bytes": "The room that they take.",
    "workshop_seconds": "What is left of a workshop's allowance.",
    "unsent_records_total": "What an output had to drop.",
}


def exposition(record: Record, iface: str, tally: Tally | None = None) -> bytes:
    """`iface` names the bus, if there is only one."""
    samples, lines = [*_samples(record, iface), *_by_reason(record, iface, tally or Counter())], []
    for name, about in HELP.items():
        lines.append(f"# HELP pird_{name} {about}")
        lines.append(f"# TYPE pird_{name} {'counter' if name.endswith('_total') else 'gauge'}")
        for labels, value in (sample[1:] for sample in samples if sample[0] == name):
            pairs = {"vehicle": record.vehicle, **labels}.items()
            listed = ",".join(f'{key}="{_escaped(text)}"' for key, text in pairs)
            lines.append(f"pird_{name}{{{listed}}} {value + 0}")
    return "\n".join([*lines, ""]).encode(errors="replace")


def _samples(record: Record, iface: str) -> Iterator[Sample]:
    status = record.event
    yield "info", {"bundle": record.bundle, "run": record.run, "version": __version__}, 1
    yield "heartbeat_timestamp_seconds", {}, round(record.time_s, 3)
    yield "workshop_seconds", {}, status.get("workshop_s", 0)
    yield "detecting", {}, status.get("detecting", True)
    if recorded := status.get("recorded"):
        yield "recorded_seconds", {}, recorded["seconds"]
        yield "recorded_bytes", {}, round(recorded["mb"] * 1e6)
    for output, count in status.get("unsent", {}).items():
        yield "unsent_records_total", {"output": output}, count
    for channel, bus in status.get("buses", {iface: status}).items():
        values = {
            "frames_total": bus["frames"],
            "dropped_frames_total": bus["dropped"],
            "error_frames_total": bus["error_frames"],
            "alerts_total": bus["alerts"],
            "anomalies_total": bus.get("anomalies", 0),
            "open_incidents": bus["open_incidents"],
            "open_alerts": bus.get("open_alerts", bus["open_incidents"]),
            "lag_seconds": bus["lag_ms"] / 1000,
            "interface_up": bus["bus"] != "down",
            "bus_awake": bus["bus"] == "up",
            "bundle_mismatch": bus["fits"] is False,
        }
        yield from ((name, {"channel": channel}, value) for name, value in values.items())
        for cause, count in bus["suppressed_by"].items():
            yield "suppressed_flags_total", {"channel": channel, "cause": cause}, count


def _by_reason(record: Record, iface: str, tally: Tally) -> Iterator[Sample]:
    """Each series is there from the start: Prometheus sees no increase in one that begins at 1."""
    reasons = dict.fromkeys([*CURRENT, *(key[2] for key in tally)])
    for key in product(BY_REASON, record.event.get("buses", [None]), reasons, SEVERITIES):
        grade, bus, reason, severity = key
        labels = {"channel": bus or iface, "reason": reason, "severity": severity}
        yield BY_REASON[grade], labels, tally[key]


def _escaped(text: str) -> str:
    return text.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")


class Metrics(Sink[Record]):
    name = "metrics"
    capacity = 2

    def __init__(self, path: Path, iface: str, notify: Notify) -> None:
        if path.suffix != ".prom":
            raise PirdError(f"the node exporter reads only *.prom; give another name than {path}")
        self._path, self._iface = path, iface
        self._tally: Tally = Counter()
        self._latest = self._tally.copy()  # as of the latest heartbeat, for the sink's thread
        super().__init__(notify)

    def put(self, item: Record, kind: str = "notice") -> None:
        if item.kind in BY_REASON:
            get = item.event.get
            self._tally[item.kind, get("channel"), str(get("reason")), str(get("severity"))] += 1
        elif kind == "status":
            self._latest = self._tally.copy()
            super().put(item, kind)

    def _write(self, item: Record) -> None:
        try:
            write_whole(self._path, exposition(item, self._iface, self._latest), "--metrics")
        except PirdError as error:
            raise OSError(str(error)) from error
        self._path.chmod(0o644)  # the exporter runs as another user
