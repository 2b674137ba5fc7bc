"""Keeps a source open, drains it at a steady interval, and says what goes wrong on the way in."""

from __future__ import annotations

import contextlib
import logging
import threading
import time
from collections.abc import Callable, Iterator

import numpy as np

from firmware_py.frames import ERROR, US, FrameBatch
from firmware_py.runtime.opening import Opening, close_apart
from firmware_py.sources.base import Delivery, NotSilent, Source, Unavailable, wall_us

logger = logging.getLogger(__name__)

# A poll costs about the same whatever it brings, and its interval delays alerts. An alert takes
# three odd frames or more, so the short interval is needed only once the first has come.
POLL_INTERVAL_S, ONSET_INTERVAL_S = 0.03, 0.011
# Either is stretched while costly traffic or a slow board would take more than this of a core.
LONGEST_INTERVAL_S, MAX_SHARE = 0.1, 0.2
SMOOTHING = 0.1  # the cost of a poll is a mean over about ten
IDLE_WAIT_S = 0.25
RETRY_S = 0.5
CLOSE_S = 2.0  # at the end, for an adapter that is still being opened or closed
BACKLOG_FRAMES = 1024  # after a batch this large, the next is drained at once
STALL_S = 0.75
CLOCK_STEP_US = 50_000
REPORT_S = 5.0  # a trouble that goes on is reported this often
BURST_ERRORS = 50  # within a second

# From <linux/can/error.h>: classes in an error frame's ID, and a bit of its second byte.
CONTROLLER_PROBLEM, BUS_OFF, RX_OVERFLOW = 0x04, 0x40, 0x01

NOT_SILENT = "not_silent"

Notify = Callable[..., None]  # a reason, a sentence, and further fields


class Receiver:
    def __init__(self, name: str, open_source: Callable[[], Source], notify: Notify) -> None:
        self.source: Source | None = None
        self._opening: Opening | None = None
        self._closing: threading.Thread | None = None
        self._name, self._open_source, self._notify = name, open_source, notify
        self.has_connected = self._announced_down = self._busy = self._warned = False
        self._poll_s = self._polled_s = self._retry_s = self._unread_due_s = 0.0
        self._seen_s, self._cpu_s, self._cost_s = time.monotonic(), time.thread_time(), 0.0
        self._skew_us = self._offset_us = self._skew()
        self._lost, self._overflows, self._lost_due_s = 0, 0, 0.0
        self._errors, self._errors_since_s, self._errors_due_s = 0, 0.0, 0.0

    @property
    def due_s(self) -> float:
        """When `poll` next has something to do, on the monotonic clock."""
        return self._poll_s if self.source else self._retry_s

    @property
    def is_opening(self) -> bool:
        return self._opening is not None

    @property
    def is_down(self) -> bool:
        return self.source is None and self._opening is None

    @property
    def was_tried(self) -> bool:
        return self.has_connected or self._announced_down

    def now_us(self) -> int:
        """The time on the frames' clock, which runs on while the source is down."""
        now_us = self.source.now_us() if self.source else None
        monotonic_us = time.monotonic_ns() // 1000
        if now_us is not None:
            self._offset_us = now_us - monotonic_us
        return monotonic_us + self._offset_us

    def poll(self, longest_s: float = IDLE_WAIT_S) -> list[tuple[FrameBatch, int | None]]:
        """Wait for the next poll. Each batch comes with the frames lost before it, if any were:
        a count, which is 0 where nobody counted them.
        """
        if self.source is None:
            was_down = self._announced_down
            self._reopen(longest_s)
            return [(FrameBatch.from_rows([]), 0)] if self.source and was_down else []
        time.sleep(max(0.0, self._poll_s - time.monotonic()))
        if not self._busy:
            self.source.wait(min(longest_s, IDLE_WAIT_S))
        self._polled_s = time.monotonic()
        self._poll_s = self._polled_s + max(POLL_INTERVAL_S, self._affordable_interval_s())
        self._watch_clocks()
        try:
            deliveries = self.source.drain()
        except Unavailable as error:
            self._lose(str(error))
            return []
        count = sum(len(delivery.frames) for delivery in deliveries)
        self._busy = count > 0
        if count >= BACKLOG_FRAMES:
            self._poll_s = 0.0
        batches = [batch for delivery in deliveries for batch in self._inspect(delivery)]
        self.report_losses()
        return batches

    def hurry(self) -> None:
        """Poll sooner, this once."""
        interval_s = max(ONSET_INTERVAL_S, self._cost_s / MAX_SHARE)
        self._poll_s = min(self._poll_s, self._polled_s + interval_s)

    def connect(self, longest_s: float | None = None) -> None:
        """Try to open the source now. After `longest_s` that goes on apart, and `poll` ends it."""
        self._opening = self._opening or Opening(self._open_source, self._closing)
        try:
            self.source = self._opening.result(longest_s)
        except Unavailable as error:
            if isinstance(error, NotSilent):
                self._warn_once(str(error))
            self._lose(str(error))
            return
        if self.source is None:
            self._retry_s = time.monotonic() + POLL_INTERVAL_S
            return
        self._opening, self.has_connected = None, True
        if self.source.not_silent:
            self._warn_once(self.source.not_silent)
        if self._announced_down:
            self._notify("interface_up", f"{self._name} is back")
        self._announced_down, self._seen_s = False, time.monotonic()

    def report_losses(self, now: bool = False) -> None:
        source = self.source
        if source and source.unreadable[0] and (now or time.monotonic() >= self._unread_due_s):
            (count, line), source.unreadable = source.unreadable, (0, b"")
            detail = f"{count} line(s) from {self._name} were not understood, such as {line[:40]!r}"
            self._notify("unreadable_lines", f"{detail}; check its firmware and cable", lines=count)
            self._unread_due_s = time.monotonic() + REPORT_S
        if (self._lost or self._overflows) and (now or time.monotonic() >= self._lost_due_s):
            causes = [f"{self._lost} frames were shed because the gateway fell behind"] * bool(
                self._lost
            )
            causes += [f"the controller overflowed {self._overflows} time(s)"] * bool(
                self._overflows
            )
            self._notify("frames_lost", "; ".join(causes), frames=self._lost)
            self._lost = self._overflows = 0
            self._lost_due_s = time.monotonic() + REPORT_S

    def close(self) -> None:
        if self._opening:
            with contextlib.suppress(Exception):  # what did not open needs no closing
                self.source = self._opening.result(CLOSE_S)
        if self.source:
            self.source.close()
        if self._closing:
            self._closing.join(CLOSE_S)
        self.source = self._opening = None

    def _affordable_interval_s(self) -> float:
        before_s, self._cpu_s = self._cpu_s, time.thread_time()
        self._cost_s += SMOOTHING * (max(0.0, self._cpu_s - before_s) - self._cost_s)
        return min(self._cost_s / MAX_SHARE, LONGEST_INTERVAL_S)

    def _warn_once(self, text: str) -> None:
        """On standard error too, which is all that a service's journal keeps."""
        if not self._warned:
            logger.warning("%s", text)
            self._notify(NOT_SILENT, text)
        self._warned = True

    def _reopen(self, longest_s: float) -> None:
        longest_s = min(longest_s, IDLE_WAIT_S)
        if self._opening or time.monotonic() >= self._retry_s:
            self.connect(longest_s)
        else:
            time.sleep(max(0.0, min(self._retry_s - time.monotonic(), longest_s)))

    def _lose(self, cause: str) -> None:
        if self.source:
            self._closing = close_apart(self.source)
        self.source = self._opening = None
        self._retry_s = time.monotonic() + RETRY_S
        if not self._announced_down:
            self._notify("interface_down", f"waiting for {self._name}: {cause[:200]}")
        self._announced_down = True

    def _inspect(self, delivery: Delivery) -> Iterator[tuple[FrameBatch, int | None]]:
        frames, lost = delivery.frames, delivery.lost or None
        self._lost += delivery.lost
        if np.count_nonzero(is_error := frames.can_id & ERROR):
            errors = frames[is_error != 0]
            self._count_errors(len(errors))
            overflows = (errors.can_id & CONTROLLER_PROBLEM != 0) & (
                errors.data[:, 1] & RX_OVERFLOW != 0
            )
            if overflows.any():
                self._overflows += int(overflows.sum())
                lost = delivery.lost
            if (errors.can_id & BUS_OFF).any():
                self._lose("it went bus-off")
        yield frames, lost

    def _count_errors(self, count: int) -> None:
        now_s = time.monotonic()
        if now_s - self._errors_since_s > 1:
            self._errors, self._errors_since_s = 0, now_s
        self._errors += count
        if self._errors >= BURST_ERRORS and now_s >= self._errors_due_s:
            causes = "a wrong bitrate, a wiring fault or a bus-off attack"
            self._notify("error_storm", f"{self._errors} error frames within a second: {causes}")
            self._errors_due_s = now_s + REPORT_S

    def _watch_clocks(self) -> None:
        now_s, skew_us = time.monotonic(), self._skew()
        if now_s - self._seen_s > STALL_S:
            self._notify("stall", f"the gateway did not run for {now_s - self._seen_s:.1f} s")
        elif abs(step_us := skew_us - self._skew_us) > CLOCK_STEP_US:
            self._notify("clock_step", f"the system clock stepped by {step_us / US:+.3f} s")
        self._seen_s, self._skew_us = now_s, skew_us

    @staticmethod
    def _skew() -> int:
        return wall_us() - time.monotonic_ns() // 1000
