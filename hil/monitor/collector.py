"""Collects a gateway's events during a replay, and puts them on the bench's clock."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from typing import NamedTuple

from firmware_py.errors import PirdError
from firmware_py.events import Event
from hil.monitor.link import Link

HEARTBEAT_PATIENCE_S = 15.0
NEAR_S = 5.0


class Heard(NamedTuple):
    at_s: float  # on the bench's monotonic clock
    event: Event


class Collector:
    def __init__(self, link: Link, on_item: Callable[[Event | str], None]) -> None:
        self.heard: list[Heard] = []
        self._link, self._on_item = link, on_item
        self._closing = False
        self._thread = threading.Thread(target=self._listen, name="collector", daemon=True)
        self._thread.start()

    def status_after(self, since_s: float, calm: bool = False) -> Event:
        """The first heartbeat heard from then on; if `calm`, the first without an open incident."""
        give_up_s = max(since_s, time.monotonic()) + HEARTBEAT_PATIENCE_S
        while True:
            statuses = [e for at_s, e in self.heard if at_s >= since_s and e["event"] == "status"]
            if wanted := [event for event in statuses if not (calm and event["open_incidents"])]:
                return wanted[0]
            if time.monotonic() > give_up_s and statuses:
                raise PirdError("an incident stays open on the gateway; stop the other traffic")
            if time.monotonic() > give_up_s:
                raise PirdError(
                    f"no heartbeat from the gateway in {HEARTBEAT_PATIENCE_S:g} s; check the "
                    "serial wiring and --baud, and run `pird doctor` on the board"
                )
            time.sleep(0.02)

    def take(self, since_s: float) -> list[Event]:
        """The events heard since then, with `t` on the bench's clock. Older ones are forgotten.

        The clocks are unrelated, but an event arrives after its `t`, and a heartbeat only just
        after: the smallest difference nearby is the offset, to a few milliseconds.
        """
        self.heard[:] = self.heard[sum(at_s < since_s - NEAR_S for at_s, _ in self.heard) :]
        heard, events = list(self.heard), []
        for at_s, event in heard:
            if at_s >= since_s:
                near = (h.at_s - h.event["t"] for h in heard if abs(h.at_s - at_s) <= NEAR_S)
                own_s = at_s - event["t"]
                offset_s = min(offset for offset in near if abs(offset - own_s) <= NEAR_S)
                events.append({**event, "t": event["t"] + offset_s})
        return events

    def close(self) -> None:
        self._closing = True
        self._thread.join()
        self._link.close()

    def _listen(self) -> None:
        while not self._closing:
            for item in self._link.read():
                if not isinstance(item, str):
                    self.heard.append(Heard(time.monotonic(), item))
                self._on_item(item)
