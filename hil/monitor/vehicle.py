"""What one vehicle's records say of its state now. They may come late, and out of order."""

from __future__ import annotations

from collections import deque
from typing import Any

from firmware_py.events import ALERT, ANOMALY, Event
from firmware_py.runtime.reporter import NETWORK_HEARTBEAT_S
from hil.monitor.records import MAX_NAME, PRESENCE

ONLINE, SILENT, LOST, STOPPED, UNKNOWN = "online", "silent", "lost", "stopped", "unknown"
SILENT_S = 3 * NETWORK_HEARTBEAT_S
FIT_NOTICES = ("bundle_mismatch", "bundle_fits")
MAX_OPEN, MAX_BUSES, MAX_RUNS = 64, 8, 8


def text_of(event: Event, key: str) -> str | None:
    value = event.get(key)
    return value[:MAX_NAME] if type(value) is str and value else None


def _incident(event: Event, grade: object) -> Event:
    fields = {key: text_of(event, key) for key in ("channel", "can_id", "reason")}
    return {
        "incident": event["incident"],
        **fields,
        "grade": ANOMALY if grade == ANOMALY else ALERT,
    }


class Vehicle:
    def __init__(self) -> None:
        self.heard_s: float | None = None
        self.bundle: str | None = None
        self.release: str | None = None
        self.bus: str | None = None
        self.detecting = True
        self.shares_name = False  # two gateways send under it
        self.open: dict[int, Event] = {}
        self.unlisted = 0  # open incidents that a heartbeat counts, and does not list
        self._fits: dict[str | None, bool | None] = {}  # by bus
        self._link, self._since_s = UNKNOWN, 0.0
        self._run: str | None = None
        self._earlier_runs: deque[str | None] = deque(maxlen=MAX_RUNS)
        self._announced = False  # the run is known from a heartbeat, not only from its events
        self._status_seq = -1

    @property
    def fits(self) -> bool | None:
        each = set(self._fits.values())
        return False if False in each else True if each == {True} else None

    def state(self, now_s: float, window_s: float) -> str:
        """Without a broker, one that is not heard in the whole window is silent too."""
        if self._link == ONLINE:
            return SILENT if now_s - (self.heard_s or self._since_s) > SILENT_S else ONLINE
        is_old = self.heard_s is not None and now_s - self.heard_s > window_s
        return SILENT if is_old and self._link != LOST else self._link

    def take(self, event: Event, made_s: float | None, now_s: float, live: bool) -> None:
        """`made_s` is by the gateway's clock, if that is sound. `live`: it came from a broker."""
        kind, run, is_fresh = (
            event["event"],
            text_of(event, "run"),
            live and "retained" not in event,
        )
        is_will = kind == PRESENCE and not (event.get(PRESENCE) or event.get("stopped"))
        if (heard_s := now_s if is_fresh else made_s) and not is_will:
            self.heard_s = max(heard_s, self.heard_s or 0)
        if run != self._run and not self._begins(run, kind, is_will, is_fresh, live):
            return
        seq = event.get("seq")
        if kind == PRESENCE:
            self._link = ONLINE if event.get(PRESENCE) else LOST if is_will else STOPPED
            self._since_s = now_s
            self.bundle = self.bundle or text_of(event, "bundle")
        elif type(seq) is not int or seq > self._status_seq:
            self._link = ONLINE if is_fresh and self._link != STOPPED else self._link
            self.bundle = text_of(event, "bundle") or self.bundle
            self._follow(event, kind, seq)
        self.release = text_of(event, "release") or self.release

    def _begins(self, run: str | None, kind: str, is_will: bool, fresh: bool, live: bool) -> bool:
        """Whether this other run is now the vehicle's. An outbox still sends those before it."""
        announces = kind in (PRESENCE, "status")
        if announces and run in self._earlier_runs:
            if not fresh or is_will:
                return False
            self.shares_name = True
        elif self._announced and not (announces and live):
            return False
        elif self._link != UNKNOWN and kind == "status" and not fresh:
            return False  # the broker kept it from before the run that it says is there
        self._earlier_runs.append(self._run)
        self._run, self._announced, self._status_seq = run, announces, -1
        self._link, self.bundle, self.bus, self.unlisted = UNKNOWN, None, None, 0
        self._fits, self.open = {}, {}
        return True

    def _follow(self, event: Event, kind: str, seq: Any) -> None:
        number = event.get("incident")
        if kind in (ALERT, ANOMALY) and type(number) is int:
            if number in self.open or len(self.open) < MAX_OPEN:
                self.open[number] = _incident(event, kind)
            else:
                self.unlisted += 1
        elif kind == "clear" and type(number) is int:
            if not self.open.pop(number, None):
                self.unlisted = max(self.unlisted - 1, 0)
        elif kind == "status":
            self._status(event)
            self._announced, self._status_seq = True, seq if type(seq) is int else -1
        elif kind == "summary":
            self._link, self.open, self.unlisted = STOPPED, {}, 0
        elif event.get("reason") in FIT_NOTICES and len(self._fits) <= MAX_BUSES:
            self._fits[text_of(event, "channel")] = event["reason"] == "bundle_fits"

    def _status(self, event: Event) -> None:
        listed, count, buses = event.get("open"), event.get("open_incidents"), event.get("buses")
        self.open = {
            own["incident"]: _incident(own, own.get("grade"))
            for own in (listed[:MAX_OPEN] if isinstance(listed, list) else ())
            if isinstance(own, dict) and type(own.get("incident")) is int
        }
        self.unlisted = max(count - len(self.open), 0) if type(count) is int else 0
        each = list(buses.items())[:MAX_BUSES] if isinstance(buses, dict) else [(None, event)]
        fits = ((bus, own.get("fits")) for bus, own in each if isinstance(own, dict))
        self._fits = {bus: value if type(value) is bool else None for bus, value in fits}
        self.bus, self.detecting = text_of(event, "bus"), event.get("detecting") is not False
