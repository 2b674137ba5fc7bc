"""How quickly the latest few of a series of moments followed each other."""

from __future__ import annotations

import numpy as np

from firmware_py.can.streams import NEVER
from firmware_py.frames import Array


class Pace:
    def __init__(self, count: int) -> None:
        self.count = count
        self._past_us = np.full(count, NEVER)

    def spans(self, t_us: Array) -> Array:
        """For each new moment, the time since the one `count` before it."""
        series = np.concatenate([self._past_us, t_us])
        self._past_us = series[-self.count :]
        spans: Array = t_us - series[: len(t_us)]
        return spans
