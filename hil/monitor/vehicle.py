"""What one vehicle's records say of its state now. They may come late, and out of order."""

from __future__ import annotations

from collections import Counter, deque
from typing import Any

from firmware_py.events import ALERT, ANOMALY, Event
from firmware_py.runtime.reporter import NETWORK_HEARTBEAT_S
from hil.monitor.records import MAX_NAME, PRESENCE, STORED

ONLINE, SILENT, LOST, STOPPED, UNKNOWN = "online", "silent", "lost", "stopped", "unknown"
SILENT_S = 3 * NETWORK_HEARTBEAT_S
FIT_NOTICES = ("bundle_mismatch", "bundle_fits")
MAX_OPEN, MAX_BUSES, MAX_RUNS = 64, 8, 256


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
        self._broker_knows = False  # which run it is
        self._status_seq = -1
        self._told, self._began_s = Counter[str](), 0.0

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

    def told(self, grade: str, since_s: float) -> int:
        """In this run, as its heartbeat counts them; 0 if the run may have begun before then."""
        return self._told[grade] * (self._began_s >= since_s)

    def take(self, event: Event, made_s: float | None, now_s: float, live: bool) -> None:
        """`made_s` is by the gateway's clock, if that is sound. `live`: it came from a broker."""
        kind, seq, is_fresh = event["event"], event.get("seq"), live and STORED not in event
        is_will = kind == PRESENCE and not (event.get(PRESENCE) or event.get("stopped"))
        heard_s = None if is_will else now_s if is_fresh else made_s
        is_older = bool(heard_s and self.heard_s and heard_s < self.heard_s)
        self.heard_s = self.heard_s if is_older else heard_s or self.heard_s
        if (run := text_of(event, "run")) != self._run:
            if not self._takes_over(run, kind, is_fresh and not is_will, live, is_older):
                return
            self._begin(run, kind in (PRESENCE, "status"))
        if kind == PRESENCE:
            is_lost = is_will and self._link != STOPPED  # an earlier release's goodbye looks alike
            self._link = ONLINE if event.get(PRESENCE) else LOST if is_lost else STOPPED
            self._since_s, self._broker_knows = now_s, True
            self.bundle = self.bundle or text_of(event, "bundle")
        elif type(seq) is not int or seq > self._status_seq:
            self._link = ONLINE if is_fresh and self._link != STOPPED else self._link
            self.bundle = text_of(event, "bundle") or self.bundle
            self._follow(event, kind, seq)
            if type(uptime_s := event.get("uptime_s")) is int and abs(uptime_s) < now_s:
                self._began_s = (heard_s or now_s) - uptime_s
        if self._link == STOPPED:
            self.open, self.unlisted = {}, 0
        self.release = text_of(event, "release") or self.release

    def _takes_over(self, run: str | None, kind: str, fresh: bool, live: bool, older: bool) -> bool:
        """Whether this other run is now the vehicle's. An outbox still sends those before it, and
        a broker keeps their last words.
        """
        if kind not in (PRESENCE, "status") or not live:
            if self._announced and not live and run not in self._earlier_runs:
                self._earlier_runs.append(run)
            return not self._announced
        if fresh:
            self.shares_name |= run in self._earlier_runs
            return True
        return not (run in self._earlier_runs or older or (kind == "status" and self._broker_knows))

    def _begin(self, run: str | None, announced: bool) -> None:
        self._earlier_runs.append(self._run)
        self._run, self._announced, self._status_seq = run, announced, -1
        self._link, self.bundle, self.bus, self.unlisted = UNKNOWN, None, None, 0
        self._fits, self.open, self._told, self._began_s = {}, {}, Counter(), 0.0

    def _follow(self, event: Event, kind: str, seq: Any) -> None:
        number = event.get("incident")
        if kind in (ALERT, ANOMALY) and type(number) is int:
            self._told[kind] += 1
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
            self._link = STOPPED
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
        for grade, key in ((ALERT, "alerts"), (ANOMALY, "anomalies")):
            self._told[grade] = told if type(told := event.get(key)) is int else 0
        self.bus, self.detecting = text_of(event, "bus"), event.get("detecting") is not False
