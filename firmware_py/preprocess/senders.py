"""Tells an ECU that sends an ID more often from two senders of one ID.

A second sender's frames fall just behind the first one's, or its bytes alternate with them. An ECU
that speeds up, or repeats an event, spaces its frames and stands by its new values.
"""

from __future__ import annotations

import numpy as np

from firmware_py.can.streams import Streams
from firmware_py.frames import CLASSIC_BYTES, Array

MAX_SPACING_US = 15_000  # ECUs repeat an event at 20 ms or more, so as not to crowd the bus
MAX_SPEED_UP = 3  # of an ID that is already faster than that
RECENT_FRAMES = 8
MIN_SIGNS = 3  # a late frame, an event just behind a scheduled frame or a dither makes one or two


class Senders:
    def __init__(self, period_us: Array) -> None:
        self._closest_us = np.minimum(period_us // MAX_SPEED_UP, MAX_SPACING_US)
        self._payloads = np.zeros((len(period_us), 2, CLASSIC_BYTES), np.uint8)
        self._signs = np.zeros((len(period_us), RECENT_FRAMES - 1), np.uint8)

    def __call__(self, known: Streams, gap_us: Array) -> Array:
        """For each frame, whether its ID's latest frames may be those of two senders."""
        data = known.window(known.frames.data[:, :CLASSIC_BYTES], self._payloads)  # (frames, 3, 8)
        back = (data[:, 2] == data[:, 0]) & (data[:, 2] != data[:, 1])
        signs = (back.view(np.uint64)[:, 0] != 0) | (gap_us < known.each(self._closest_us))
        contested: Array = known.window(signs, self._signs).sum(axis=1) >= MIN_SIGNS
        return contested
