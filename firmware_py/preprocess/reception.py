"""Finds where the receiver, and not the vehicle, has shaped the traffic."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from firmware_py.can.streams import NEVER
from firmware_py.frames import US, Array
from firmware_py.preprocess.conditions import Cause, Condition

BUS_GAP_US = 50_000  # a gap this long in a fast bus is the receiver's doing
BUS_GAP_FRAMES = 60  # on a slow bus, it must also be worth this many frames
MAX_CATCH_UP_US = US  # after a gap, a receiver may deliver its backlog with bunched timestamps
FIRST_CATCH_UP_US = 100_000  # a logger begins with what its buffer held


class Timing(NamedTuple):
    listened_us: Array  # (frames,) on a clock that stands still during gaps
    timely: Array  # (frames,) not part of a backlog
    conditions: list[Condition]


class Reception:
    def __init__(self, period_us: Array) -> None:
        frames_per_us = (1 / period_us[period_us > 0]).sum() or 1 / US
        self._bus_gap_us = max(BUS_GAP_US, int(BUS_GAP_FRAMES / frames_per_us))
        self._timely_us, self._listened_us = NEVER, 0

    def __call__(self, t_us: Array, before_us: Array, behind: Array | bool) -> Timing:
        """`before_us` is each frame's predecessor's time. `behind` marks those out of order."""
        step_us = t_us - before_us
        gap = step_us > self._bus_gap_us
        listened_us = self._listened_us + (step_us * ~gap).cumsum()
        self._listened_us = int(listened_us[-1])
        if not (late := gap | behind).any():
            return Timing(listened_us, t_us >= self._timely_us, [])
        catch_up_us = np.where(
            before_us == NEVER, FIRST_CATCH_UP_US, np.minimum(step_us, MAX_CATCH_UP_US)
        )
        until_us = np.where(late, t_us + np.where(gap, catch_up_us, 1), NEVER)
        until_us = np.maximum(np.maximum.accumulate(until_us), self._timely_us)
        self._timely_us = int(until_us[-1])
        conditions = [
            Condition(at, Cause.BACKLOG, int(until_us[at])) for at in late.nonzero()[0].tolist()
        ]
        return Timing(listened_us, t_us >= until_us, conditions)
