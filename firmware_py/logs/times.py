"""Times as loggers write them: clocks that wrap, differences, dates, and the wrong unit."""

from __future__ import annotations

import logging
import re
from collections.abc import Sequence
from datetime import date
from itertools import pairwise
from pathlib import Path

import numpy as np

from firmware_py.config.reading import UNIT_NAMES, UNITS
from firmware_py.errors import LogError
from firmware_py.frames import EXTENDED, FD, US, FrameBatch
from firmware_py.logs.text import microseconds

logger = logging.getLogger(__name__)

MINUTE_US, HOUR_US, DAY_US = 60 * US, 3600 * US, 86_400 * US
# The shortest that a frame can take, in microseconds: at 1 Mbit/s, and FD's data at 8 Mbit/s.
FRAME_US, MORE_IF_EXTENDED_US, BYTE_US, FD_FRAME_US, FD_BYTE_US = 47, 20, 8, 30, 1
# A recorder stamps frames in bunches. A wrong unit is off by 1,000, so there is room for that.
MAX_LOAD, FRAMES_TO_JUDGE = 4, 16
MIN_SHARE_BACKWARDS = 0.9  # of the steps; frames that are merely out of order make half at most

CLOCK = re.compile(
    r"(?:(\d{4})[-/](\d\d?)[-/](\d\d?)[-T ])?(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?)(?:Z|[+-]\d\d:?\d\d)?"
)
_EPOCH = date(1970, 1, 1)


class Unwrapper:
    """For a clock that starts again, such as the time of day. A small step back is no wrap."""

    def __init__(self) -> None:
        self._last_us = self._offset_us = 0

    def __call__(self, t_us: int, period_us: int) -> int:
        least_us = period_us // 2 if period_us > MINUTE_US else period_us // 60
        self._offset_us += period_us * (t_us < self._last_us - least_us)
        self._last_us = t_us
        return t_us + self._offset_us


def clock_us(found: re.Match[str]) -> int:
    """From a match of CLOCK. The time zone does not matter."""
    days = (date(int(found[1]), int(found[2]), int(found[3])) - _EPOCH).days if found[1] else 0
    return (
        days * DAY_US + int(found[4]) * HOUR_US + int(found[5]) * MINUTE_US + microseconds(found[6])
    )


def are_differences(times: Sequence[str]) -> bool:
    """Each is the time since the frame before, if they often go down, and have no trend."""
    numbers = [float(time.replace(",", ".")) for time in times]
    apart = list(zip(numbers, numbers[len(numbers) // 2 :], strict=False))[: len(numbers) // 2]
    trend = max(sum(b > a for a, b in apart), sum(b < a for a, b in apart)) >= 0.9 * len(apart)
    return sum(b < a for a, b in pairwise(numbers)) > len(times) / 8 and not trend


def refuse_if_backwards(path: Path, frames: FrameBatch) -> None:
    steps_us = np.diff(frames.t_us)
    if (steps_us < 0).sum() >= max(FRAMES_TO_JUDGE, MIN_SHARE_BACKWARDS * (steps_us != 0).sum()):
        raise LogError(f"{path} has its newest frames first; sort it by time, oldest first")


def warn_if_impossible(path: Path, frames: FrameBatch, unit: str | None) -> None:
    """`unit` is what the times were taken for."""
    frames = frames[frames.is_data]
    span_us = int(np.abs(np.diff(frames.t_us)).sum())
    if len(frames) < FRAMES_TO_JUDGE or not span_us:
        return
    length = frames.length.astype(int)
    each_us = np.where(
        frames.flags & FD, FD_FRAME_US + FD_BYTE_US * length, FRAME_US + BYTE_US * length
    )
    load = (each_us + MORE_IF_EXTENDED_US * (frames.can_id & EXTENDED != 0)).sum() / span_us
    if load <= MAX_LOAD:
        return
    likely = [name for name in UNITS if unit and load * UNITS[name] / UNITS[unit] <= MAX_LOAD]
    remedy = "they may not be the times of arrival; if they have another unit, give --time-unit"
    if likely:
        remedy = f"they are probably in {UNIT_NAMES[likely[-1]]}: add --time-unit {likely[-1]}"
    rate = len(frames) * US / span_us
    logger.warning(
        "%s: the times imply %.0f frames/s, which no bus carries; %s", path, rate, remedy
    )
