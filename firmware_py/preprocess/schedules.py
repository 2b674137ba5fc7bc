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
# IDs this fast feed control loops, and run on their schedule whenever their ECU does. A slower one
# may also be sent on an event, or be switched off with its function.
CONTROL_PERIOD_US = 70_000


def surplus(times_us: Array, period_us: Array | int) -> Array:
    """How many frames ahead of its schedule the last of each row of DEPTH + 1 times is.

    The schedule is set by the earliest of 15 older frames. Frames are often late and never early,
    so delays, the catching up after them and lost frames all leave the surplus at zero or below.
    """
    elapsed_us = times_us[:, -1] - np.ascontiguousarray(times_us[:, : len(LAGS)].T)
    ahead: Array = (LAGS[:, None] - elapsed_us / np.ravel(period_us)).min(axis=0)
    return ahead


@dataclass
class Schedule:
    number: Array  # the frame's, among its ID's since the bus woke
    times_us: History  # (frames, DEPTH + 1)
    period_us: Array

    @cached_property
    def ahead(self) -> Array:
        """The surplus; 0 until there are that many frames."""
        ahead: Array = surplus(self.times_us[:], self.period_us) * (self.number > DEPTH)
        return ahead


class Schedules:
    def __init__(self, period_us: Array) -> None:
        self._period_us = np.maximum(period_us, 1).astype(float)
        self._times_us = np.zeros((len(period_us), DEPTH), np.int64)
        self._count = np.zeros(len(period_us), np.int64)

    def __call__(self, known: Streams) -> Schedule:
        times_us = known.history(known.frames.t_us, self._times_us)
        return Schedule(known.count(self._count), times_us, known.each(self._period_us))
