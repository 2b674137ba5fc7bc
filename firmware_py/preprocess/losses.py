"""Finds a receiver that loses frames without saying so: many IDs fall short at the same time."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

import numpy as np

from firmware_py.can.streams import Streams
from firmware_py.frames import US, Array
from firmware_py.preprocess.conditions import Cause, Condition
from firmware_py.preprocess.state import fast_ids

EVERY_POLLS, LOOKS = 3, 6  # the IDs are counted over about two seconds
MIN_SHARE_LOST = 0.05
SLACK_FRAMES = 1.2  # a count depends on where the span happens to begin
# An attack on one ECU leaves the others whole.
MIN_IDS, MIN_SHARE_OF_IDS = 3, 0.25
LASTS_US = 4 * US  # a lost frame stays in a slow ID's window for about this long


class Losses:
    def __init__(self, ids: Array) -> None:
        self._fast, self._period_us = fast_ids(ids), np.maximum(ids["period_us"], 1)
        self._count, self._polled_count = np.zeros((2, len(ids)), np.int64)
        self._polls = 0
        self._looks: deque[tuple[int, Array, Array]] = deque(maxlen=LOOKS)

    def __call__(
        self, known: Streams, polls: Array, t_us: Array, present: Array
    ) -> Iterator[Condition]:
        """`t_us` is by frame, and `present` by poll and slot."""
        rows = np.arange(-self._polls % EVERY_POLLS, len(polls), EVERY_POLLS)
        self._polls += len(polls)
        so_far = known.count(self._count)
        counts = known.latest(so_far, self._polled_count, polls[rows])
        for position, count, here in zip(polls[rows].tolist(), counts, present[rows], strict=True):
            now_us = int(t_us[position])
            if self._looks and self._many_fall_short(now_us, count, here):
                yield Condition(position, Cause.LOSSY_RECEIVER, now_us + LASTS_US)
            self._looks.append((now_us, count, here))

    def _many_fall_short(self, now_us: int, count: Array, here: Array) -> bool:
        then_us, before, there = self._looks[0]
        running = self._fast & here & there & (count > self._looks[-1][1])
        due = (now_us - then_us) / self._period_us
        short = running & (due - (count - before) > MIN_SHARE_LOST * due + SLACK_FRAMES)
        return bool(short.sum() >= max(MIN_IDS, MIN_SHARE_OF_IDS * running.sum()))
