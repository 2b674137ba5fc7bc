"""An event as a back end gets it: with the vehicle, the bundle and the run that it came from."""

from __future__ import annotations

import json
from typing import Any, NamedTuple

from firmware_py import __version__
from firmware_py.events import ALERT, ANOMALY, Event, urgency_kind

FORMATS = ("json", "ocsf")
HEARTBEATS = ("status", "summary")

# OCSF's Detection Finding.
OCSF_VERSION, OCSF_CLASS, OCSF_CATEGORY = "1.3.0", 2004, 2
CREATE, UPDATE, CLOSE = 1, 2, 3
ACTIVITIES = {
    "alert": CREATE,
    "anomaly": CREATE,
    "notice": CREATE,
    "escalate": UPDATE,
    "clear": CLOSE,
}
SEVERITY_IDS, INFORMATIONAL = {"low": 2, "medium": 3, "high": 4}, 1
CONFIDENCE_IDS, UNKNOWN = {ANOMALY: 1, ALERT: 3}, 0  # low and high
NEW, RESOLVED = 1, 4
PRODUCT = {"name": "PIRD Gateway", "vendor_name": "PIRD Gateway", "version": __version__}


class Record(NamedTuple):
    event: Event
    vehicle: str
    bundle: str
    run: str
    seq: int
    time_s: float  # by the system's clock; the event's `t` may be on an adapter's
    number: int = 0  # among those for one output, from 1; `seq` also counts what it never gets
    iface: str = ""  # of a gateway with one bus, whose events name none

    @property
    def kind(self) -> str:
        return str(self.event["event"])

    @property
    def urgency_kind(self) -> str:
        return urgency_kind(self.event)

    @property
    def severity(self) -> str:
        """For a back end's own scale, on which any anomaly lies below every alert."""
        return "" if self.urgency_kind == ANOMALY else str(self.event.get("severity", ""))

    @property
    def key(self) -> str:
        """The same for a record that is delivered twice, and for no other."""
        return f"{self.vehicle}/{self.run}/{self.seq}"

    @property
    def state(self) -> tuple[object, ...]:
        """Of a heartbeat: what a fleet should not wait a minute to hear."""
        return self.bundle, *map(self.event.get, ("fits", "bus", "alerts", "open_alerts"))

    def encode(self, form: str) -> bytes:
        """One line of ASCII. A heartbeat is no finding, so it is never in OCSF."""
        fields = self._finding() if form == "ocsf" and self.kind not in HEARTBEATS else self._own()
        return json.dumps(fields, separators=(",", ":"), allow_nan=False).encode("ascii")

    def _own(self) -> Event:
        origin = {"vehicle": self.vehicle, "bundle": self.bundle, "run": self.run, "seq": self.seq}
        origin |= {"iface": self.iface} if self.iface else {}
        origin |= {"release": __version__} if self.kind in HEARTBEATS else {}
        return {**self.event, **origin, "key": self.key, "time": round(self.time_s, 3)}

    def _finding(self) -> dict[str, Any]:
        get = self.event.get
        activity = UPDATE if get("promoted") else ACTIVITIES[self.kind]
        subject = " ".join(
            filter(None, [get("channel"), get("can_id") or "the bus", get("message")])
        )
        uid = (
            f"{self.vehicle}/{self.run}/incident-{get('incident')}" if get("incident") else self.key
        )
        return {
            "class_uid": OCSF_CLASS,
            "category_uid": OCSF_CATEGORY,
            "activity_id": activity,
            "type_uid": 100 * OCSF_CLASS + activity,
            "severity_id": SEVERITY_IDS.get(self.severity, INFORMATIONAL),
            "confidence_id": CONFIDENCE_IDS.get(get("grade", self.kind), UNKNOWN),
            "status_id": RESOLVED if activity == CLOSE else NEW,
            "time": round(1000 * self.time_s),
            "message": get("evidence") or get("detail") or f"over after {get('duration_s')} s",
            "metadata": {
                "version": OCSF_VERSION,
                "product": PRODUCT,
                "uid": self.key,
                "sequence": self.seq,
            },
            "finding_info": {"uid": uid, "title": f"{get('reason')} on {subject}"},
            "resources": [{"type": "vehicle", "name": self.vehicle, "uid": self.vehicle}],
            "unmapped": self._own(),
        }
