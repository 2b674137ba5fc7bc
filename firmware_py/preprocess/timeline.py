"""Puts frames on a clock that never runs backwards, and finds where the traffic breaks."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from firmware_py.frames import US, Array, FrameBatch

JITTER_US = 2000  # of software timestamps
REORDER_US = 100_000  # drivers deliver frames out of order by less than this; more is a clock step
SLEEP_US = 2 * US  # no vehicle's bus is this quiet while it is awake

MAX_PAUSE_US = 86_400 * US  # longer ones are shortened, so that no wild clock can overflow ours


@dataclass(frozen=True)
class Stretch:
    """Frames without a break between them. Their own clock is `t_us - offset_us`."""

    frames: FrameBatch
    behind: Array  # (frames,) its timestamp lay before an earlier frame's, and was moved up
    offset_us: int
    leap_us: int  # how far their own clock moved across the break before them; 0 without a break


class Timeline:
    def __init__(self) -> None:
        self.offset_us = 0
        self._latest_us: int | None = None  # on the frames' own clock

    def stretches(self, frames: FrameBatch) -> Iterator[Stretch]:
        """A step back becomes a pause, as if the bus had slept."""
        while len(frames):
            first = int(frames.t_us[0])
            latest = first if self._latest_us is None else self._latest_us
            leap = first - latest
            if -REORDER_US <= leap < SLEEP_US:
                leap = 0
            elif not 0 < leap <= MAX_PAUSE_US:
                self.offset_us += (SLEEP_US if leap < 0 else MAX_PAUSE_US) - leap
                latest = first
            reached = np.maximum(np.maximum.accumulate(frames.t_us), latest)
            steps = frames.t_us[1:] - reached[:-1]
            breaks = ((steps < -REORDER_US) | (steps >= SLEEP_US)).nonzero()[0]
            end = int(breaks[0]) + 1 if len(breaks) else len(frames)
            self._latest_us = int(reached[end - 1])
            part = replace(frames[:end], t_us=reached[:end] + self.offset_us)
            behind = reached[:end] - frames.t_us[:end] > JITTER_US
            frames = frames[end:]
            yield Stretch(part, behind, self.offset_us, leap)
