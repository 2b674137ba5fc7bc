"""Tells an ECU that sends an ID more often from two senders of one ID.

A second sender's frames fall just behind the first one's, or its bytes alternate with them. An ECU
that speeds up, or repeats an event, spaces its frames and stands by its new values.
"""

from __future__ import annotations

import numpy as np

from firmware_py.can.streams import NEVER, Streams, row_counts
from firmware_py.frames import CLASSIC_BYTES, FD_BYTES, Array
from firmware_py.preprocess.schedules import CONTROL_PERIOD_US

MAX_SPACING_US = 15_000  # ECUs repeat an event at 20 ms or more, so as not to crowd the bus
MAX_SPEED_UP = 3  # of an ID that is already faster than that
ON_TIME = 0.8  # of the period; an extra frame makes a shorter gap
DITHER_FACTOR = 4  # noise is not of one size
MAX_DITHER = 3  # a reading that has begun to be noisy flips to and fro by this much
DITHER_RUN = 12  # but never in this many frames in a row
# A second sender shows in every other frame. Events that happen to fall behind one are rarer.
RECENT_FRAMES, MIN_SIGNS = 16, 7
MIN_PERIODS, OFF_PERIOD = 6, 0.15  # or once in each period


class Senders:
    def __init__(self, period_us: Array) -> None:
        self._closest_us = np.minimum(period_us // MAX_SPEED_UP, MAX_SPACING_US)
        self._fast = period_us <= CONTROL_PERIOD_US
        # Now and then, a true frame is too like the forged ones for a byte to flip.
        self._flips, self._collisions = _EachPeriod(period_us, 2), _EachPeriod(period_us, 1)
        self._on_time_us = ON_TIME * period_us
        self._head, self._tail = (
            _Flips(len(period_us), CLASSIC_BYTES),
            _Flips(len(period_us), FD_BYTES - CLASSIC_BYTES),
        )
        self._on_time = np.zeros(len(period_us), np.int64)
        self._signs = np.zeros((len(period_us), RECENT_FRAMES - 1), np.uint8)

    def __call__(self, known: Streams, gap_us: Array) -> tuple[Array, Array]:
        """For each frame, whether its ID's latest frames may be those of two senders, and whether
        a byte has flipped back as it does not with one.
        """
        data = known.frames.data
        alone = known.run(gap_us >= known.each(self._on_time_us), self._on_time) >= 2
        signs = self._head(known, data[:, :CLASSIC_BYTES], alone)
        if data.shape[1] > CLASSIC_BYTES:
            rows = (known.frames.length > CLASSIC_BYTES).nonzero()[0]
            long = Streams(known.frames, known.slot[rows], rows)
            signs[rows] |= self._tail(long, data[rows, CLASSIC_BYTES:], alone[rows])
        close = gap_us < known.each(self._closest_us)
        contested: Array = known.total(signs | close, self._signs) >= MIN_SIGNS
        contested |= self._flips(known, signs, known.frames.t_us - gap_us)
        contested |= self._collisions(known, close & known.each(self._fast), known.frames.t_us)
        return contested, signs


class _EachPeriod:
    """Where the second sender is the faster, only the true frames stand out. They keep their
    schedule, which events do not.
    """

    def __init__(self, period_us: Array, most_apart: int) -> None:
        self._period_us, self._most_apart = np.maximum(period_us, 1), most_apart  # in periods
        self._regular = np.zeros(len(period_us), np.int64)
        self._marked_us, self._in_step_us = np.full((2, len(period_us)), NEVER)

    def __call__(self, known: Streams, marked: Array, t_us: Array) -> Array:
        """For each frame, whether the times of the latest marked ones kept the schedule."""
        in_step = np.zeros(len(known), bool)
        if len(rows := marked.nonzero()[0]):
            own = Streams(known.frames, known.slot[rows], rows)
            apart_us = t_us[rows] - own.previous(t_us[rows], self._marked_us)
            periods = apart_us / own.each(self._period_us)
            regular = np.abs(periods - periods.round().clip(1, self._most_apart)) <= OFF_PERIOD
            in_step[rows] = own.run(regular, self._regular) >= MIN_PERIODS
        since_us = t_us - known.held(t_us, in_step, self._in_step_us)
        recent: Array = since_us <= (self._most_apart + OFF_PERIOD) * known.each(self._period_us)
        return recent


class _Flips:
    """Finds bytes that flip to and fro by more than they do while the ID keeps its schedule."""

    def __init__(self, slots: int, width: int) -> None:
        self._payloads = np.zeros((2, slots, width), np.uint8)
        self._usual = np.zeros((slots, width), np.int16)
        self._run = np.zeros(slots, np.int64)

    def __call__(self, streams: Streams, data: Array, alone: Array) -> Array:
        before = streams.previous(data, self._payloads[0])
        back = data == streams.previous(before, self._payloads[1])
        flip = (np.maximum(data, before) - np.minimum(data, before)) * back
        usual = streams.held(flip, (flip > 0) & alone[:, None], self._usual)
        unusual = flip > DITHER_FACTOR * usual
        strict = streams.run(row_counts(unusual) > 0, self._run) >= DITHER_RUN
        odd: Array = (row_counts(unusual & (flip > MAX_DITHER)) > 0) | strict
        return odd
