"""How far each frame of a trained ID is ahead of its schedule."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from firmware_py.can.streams import History, Streams
from firmware_py.frames import Array

LAGS = np.arange(29, 14, -1)  # how many frames back the schedule is taken from
DEPTH = int(LAGS[0])
ON_SCHEDULE = 0.05  # of the period, besides the ID's jitter
ON_TIME = 0.8  # of the period; an extra frame makes a shorter gap


def surplus(times_us: Array, period_us: Array | int) -> Array:
    """How many frames ahead of its schedule the last of each row of DEPTH + 1 times is.

    The schedule is set by the earliest of 15 older frames. Frames are often late and never early,
    so delays, the catching up after them and lost frames all leave the surplus at zero or below.
    """
    return _surplus(times_us[:, : len(LAGS)].T.copy(), times_us[:, -1], np.ravel(period_us))


def surplus_of_series(t_us: Array, period_us: int) -> Array:
    """The same for each frame of one ID from the DEPTH-th on, much faster than from its windows."""
    earliest_us = late_us = t_us - period_us * np.arange(len(t_us))
    width = 1
    while step := min(width, len(LAGS) - width):  # a running minimum, by doubling its width
        earliest_us, width = np.minimum(earliest_us[:-step], earliest_us[step:]), width + step
    ahead: Array = (earliest_us[: len(t_us) - DEPTH] - late_us[DEPTH:]) / period_us
    return ahead


def _surplus(older_us: Array, now_us: Array, period_us: Array) -> Array:
    due_us = older_us + LAGS[:, None] * period_us  # (lags, frames) by each of the older frames
    ahead: Array = (due_us.min(axis=0) - now_us) / period_us
    return ahead


@dataclass
class Schedule:
    number: Array  # the frame's, among its ID's since the bus woke
    times_us: History  # (frames, DEPTH + 1)
    period_us: Array

    @cached_property
    def ahead(self) -> Array:
        """The surplus. Until there are that many frames, it is taken from the oldest ones."""
        older_us, now_us = self.times_us.columns(len(LAGS)), self.times_us[:, -1]
        if len(young := (self.number <= DEPTH).nonzero()[0]):
            first = DEPTH + 1 - self.number[young]
            before = np.maximum(first - np.arange(len(LAGS))[:, None], 0)  # frames before the first
            on_schedule_us = self.times_us[young, first] - before * self.period_us[young]
            older_us[:, young] = np.where(before > 0, on_schedule_us, older_us[:, young])
        return _surplus(older_us, now_us, self.period_us)

    def mean_gap_us(self, row: int, most_gaps: int) -> float:
        """Of the latest gaps up to this frame."""
        times_us, gaps = self.times_us[row], min(most_gaps, max(int(self.number[row]) - 1, 1))
        return float((times_us[-1] - times_us[-1 - gaps]) / gaps)


class Schedules:
    def __init__(self, period_us: Array) -> None:
        self._period_us = np.maximum(period_us, 1).astype(np.int64)
        self._times_us = np.zeros((len(period_us), DEPTH), np.int64)
        self._count = np.zeros(len(period_us), np.int64)

    def __call__(self, known: Streams) -> Schedule:
        times_us = known.history(known.frames.t_us, self._times_us)
        return Schedule(known.count(self._count), times_us, known.each(self._period_us))
