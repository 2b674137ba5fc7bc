"""One live bus: its receiver, and what a heartbeat says of it."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from firmware_py.config.settings import Settings
from firmware_py.engine import Engine
from firmware_py.events import ALERT, Event
from firmware_py.frames import LOSS, FrameBatch
from firmware_py.logs.text import loss_data
from firmware_py.runtime.receiver import IDLE_WAIT_S, Notify, Receiver
from firmware_py.sources.base import Source

COUNTS = ("frames", "dropped", "error_frames", "alerts", "anomalies", "suppressed", "suppressed_by")


class Watch:
    def __init__(
        self, bus: str | None, settings: Settings, open_source: Callable[[], Source], notify: Notify
    ) -> None:
        self.bus, self.name = bus, bus or settings.iface
        self.receiver = Receiver(
            settings.iface, open_source, partial(notify, channel=bus) if bus else notify
        )
        self.lag_us = 0  # the longest that a frame waited since the last heartbeat
        self.lost: int | None = None  # frames since the last that came; 0 if nobody counted

    def as_logged(self, frames: FrameBatch) -> FrameBatch:
        """After a mark for the loss before them, which a reader must know to judge them alike."""
        if self.lost is None:
            return frames
        mark = FrameBatch.from_rows([(int(frames.t_us[0]), LOSS, loss_data(self.lost))])
        self.lost = None
        return FrameBatch.concatenate([mark, frames])

    def status(self, engine: Engine) -> Event:
        counts, lag_us, self.lag_us = engine.counts.as_fields(), self.lag_us, 0
        return {
            **{name: counts[name] for name in COUNTS},
            "open_incidents": len(engine.incidents.open),
            "open_alerts": sum(own.grade == ALERT for own in engine.incidents.open.values()),
            "lag_ms": round(lag_us / 1000),
            "bus": "down" if self.receiver.source is None else "quiet" if engine.asleep else "up",
            "vehicle_on": engine.vehicle_on,
            "fits": engine.fit.fits,
        }


def overall(statuses: Sequence[Event], totals: Event) -> Event:
    """Of several buses: the sums, and otherwise what a reader would most want to know."""
    states, fits = {s["bus"] for s in statuses}, {s["fits"] for s in statuses}
    return {
        **{name: totals[name] for name in COUNTS},
        "open_incidents": sum(status["open_incidents"] for status in statuses),
        "open_alerts": sum(status["open_alerts"] for status in statuses),
        "lag_ms": max(status["lag_ms"] for status in statuses),
        "bus": next(state for state in ("down", "up", "quiet") if state in states),
        "vehicle_on": any(status["vehicle_on"] for status in statuses),
        "fits": next(verdict for verdict in (False, None, True) if verdict in fits),
    }


def in_turn(watches: Sequence[Watch], longest_s: float) -> Iterator[tuple[Watch, float]]:
    """The buses to poll next, and how long each may wait. None may keep another waiting."""
    if len(watches) == 1:
        yield watches[0], longest_s
        return
    due_s = min(watch.receiver.due_s for watch in watches)
    time.sleep(max(0.0, min(due_s - time.monotonic(), IDLE_WAIT_S)))
    for watch in watches:
        if watch.receiver.due_s <= time.monotonic():
            yield watch, 0.0
