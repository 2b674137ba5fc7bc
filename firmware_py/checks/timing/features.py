"""The timing features of the window that each frame of a trained ID ends.

A second sender's frames fall just behind the first one's, or its bytes alternate with them. An ECU
that speeds up, or repeats an event, spaces its frames and stands by its new values.
"""

from __future__ import annotations

import numpy as np

from firmware_py.can.streams import NEVER, Streams, row_counts
from firmware_py.checks.timing.phases import Phases
from firmware_py.frames import CLASSIC_BYTES, FD_BYTES, Array
from firmware_py.model.timing import STEPS, Feature, Steps, least_limits
from firmware_py.preprocess.receiver import BATCH_US
from firmware_py.preprocess.schedules import ON_SCHEDULE, ON_TIME
from firmware_py.preprocess.traffic import Traffic

RECENT_FRAMES = 16  # over which flips and missing frames are counted
CROWDED_FRAMES = 24  # and close ones: a sender at twice the rate makes one in three
MAX_GAP_PERIODS = 4  # a longer gap counts as this, or one pause would look like a slow ID
MAX_SPACING_US = 15_000  # ECUs repeat an event at 20 ms or more, so as not to crowd the bus
MAX_CROWDED_PERIOD_US = 125_000  # a slower ID may send a message of several frames
MAX_SPEED_UP = 3  # of an ID that is already faster than that
DITHER_FACTOR = 4  # noise is not of one size
MAX_DITHER = 3  # a reading that has begun to be noisy flips to and fro by this much
DITHER_RUN = 12  # but never in this many frames in a row
OUTVOTED_WITHIN = 0.45  # of the period; a blinking lamp keeps each value for half of its own


class TimingFeatures:
    def __init__(self, ids: Array, rows: Array) -> None:
        """`rows` is the table TIMING, by slot."""
        slots, self._period_us = len(ids), np.maximum(ids["period_us"], 1).astype(np.int64)
        # On an ID that is sent on events, most of the jitter is those events.
        self._slack_us = np.minimum(ids["jitter_us"], BATCH_US) + ON_SCHEDULE * self._period_us
        self._on_events, self._steady_bits = rows["on_events"] > 0, rows["steady_bits"].copy()
        closest_us = np.minimum(self._period_us // MAX_SPEED_UP, MAX_SPACING_US)
        self._closest_us = np.where(self._period_us <= MAX_CROWDED_PERIOD_US, closest_us, 0)
        self._head = _Flips(slots, CLASSIC_BYTES)
        self._tail = _Flips(slots, FD_BYTES - CLASSIC_BYTES)
        self._on_time, self._words = np.zeros(slots, np.int64), np.zeros(slots, np.uint64)
        self._grid_us = np.full(slots, NEVER)
        self._counted = np.zeros((slots, RECENT_FRAMES - 1, 2), np.int32)
        self._close = np.zeros((slots, CROWDED_FRAMES - 1), np.uint8)
        self._outvoted = _Outvoted(self._period_us, self._slack_us)
        self.phases = Phases(rows, least_limits(ids)[:, Feature.PHASE_STEP_MS])

    def __call__(self, traffic: Traffic) -> tuple[Array, Steps]:
        """(frames, features), and the steps in phase of every ID."""
        known, gap_us = traffic.known, traffic.gap_us
        period_us, extra = known.each(self._period_us), np.maximum(traffic.schedule.ahead, 0)
        words = traffic.words
        flipped = (words ^ known.previous(words, self._words)) & known.each(self._steady_bits)
        scheduled = self._follows_a_scheduled_frame(known, gap_us, period_us, flipped)
        counted = np.empty((len(known), 2), np.int32)
        # Events crowd and flip too, but at their own times.
        counts = scheduled | ~known.each(self._on_events)
        close = known.total(counts & (gap_us < known.each(self._closest_us)), self._close)
        counted[:, 0] = counts & self._alternates(known, gap_us >= ON_TIME * period_us, flipped)
        late_us = np.minimum(gap_us, MAX_GAP_PERIODS * period_us) - period_us
        counted[:, 1] = late_us * (traffic.schedule.number > 1)
        sums = known.history(counted, self._counted).sums()
        outvoted, steps = self._outvoted(known, gap_us, flipped, scheduled), self.phases(traffic)
        missing = np.maximum(sums[:, 1], 0) / period_us
        features = np.empty((len(known), len(Feature)), np.float32)
        features[:, Feature.EXTRA_FRAMES] = extra
        features[:, Feature.CLOSE_FRAMES] = np.minimum(close, extra + 1)
        features[:, Feature.ALTERNATING_FRAMES] = np.minimum(sums[:, 0], extra + 1)
        features[:, Feature.OUTVOTED_FRAMES] = np.minimum(outvoted, extra + 0.5)
        features[:, Feature.MISSING_PERCENT] = 100 * missing / (missing + RECENT_FRAMES)
        features[:, STEPS] = steps.sizes_ms[steps.poll, known.slot]
        return features, steps

    def _follows_a_scheduled_frame(
        self, known: Streams, gap_us: Array, period_us: Array, flipped: Array
    ) -> Array:
        """The frame before came whole periods after the latest one that nothing disturbed."""
        t_us, slack_us = known.frames.t_us, known.each(self._slack_us)
        undisturbed = (np.abs(gap_us - period_us) <= slack_us) & (flipped == 0)
        grid_us = known.held(t_us, undisturbed, self._grid_us)
        scheduled: Array = (t_us - gap_us - grid_us + slack_us) % period_us <= 2 * slack_us
        return scheduled

    def _alternates(self, known: Streams, on_time: Array, flipped: Array) -> Array:
        """The pages of a multiplexed message take turns too, but in bits that are never steady."""
        data, alone = known.frames.data, known.run(on_time, self._on_time) >= 2
        steady = flipped.view(np.uint8).reshape(-1, CLASSIC_BYTES) > 0
        flips = self._head(known, data[:, :CLASSIC_BYTES], alone, steady)
        if data.shape[1] > CLASSIC_BYTES:
            rows = (known.frames.length > CLASSIC_BYTES).nonzero()[0]
            long = Streams(known.frames, known.slot[rows], rows)
            flips[rows] |= self._tail(long, data[rows, CLASSIC_BYTES:], alone[rows])
        return flips


class _Flips:
    """Finds bytes that flip to and fro by more than they move while the ID keeps its schedule."""

    def __init__(self, slots: int, width: int) -> None:
        self._payloads = np.zeros((2, slots, width), np.uint8)
        self._noise = np.zeros(slots * width, np.int16)
        self._moving, self._change = np.zeros((2, slots, width), np.uint8)
        self._run = np.zeros(slots, np.int64)

    def __call__(
        self, streams: Streams, data: Array, alone: Array, counts: Array | bool = True
    ) -> Array:
        before = streams.previous(data, self._payloads[0])
        back = data == streams.previous(before, self._payloads[1])
        change = np.maximum(data, before) - np.minimum(data, before)
        flip = change * back
        recent = np.maximum(change, streams.previous(change, self._change))
        moving, width = streams.held(recent, alone, self._moving), data.shape[1]
        # Few bytes flip, so only those are followed, each in a slot of its own.
        at = np.flatnonzero(flip > 0)
        flips = Streams(streams.frames, streams.slot[at // width] * width + at % width, at)
        size = flip.take(flips.position)
        noise = flips.held(size, alone[flips.position // width], self._noise)
        unusual = np.zeros(flip.shape, bool)
        unusual.put(flips.position, size > DITHER_FACTOR * noise)
        unusual &= (flip > moving) & counts
        strict = streams.run(row_counts(unusual) > 0, self._run) >= DITHER_RUN
        odd: Array = (row_counts(unusual & (flip > MAX_DITHER)) > 0) | strict
        return odd


class _Outvoted:
    """Counts the scheduled frames in a row in which a steady bit differs from the frames on both
    sides. One sender's scheduled frame repeats the value of its latest event.
    """

    def __init__(self, period_us: Array, slack_us: Array) -> None:
        self._period_us, self._slack_us = period_us, slack_us
        self._flips, self._bits = np.zeros((2, len(period_us)), np.uint64)
        self._marked_us, self._until_us = np.full((2, len(period_us)), NEVER)
        self._run, self._scheduled, self._count = np.zeros((3, len(period_us)), np.int64)

    def __call__(self, known: Streams, gap_us: Array, flipped: Array, scheduled: Array) -> Array:
        """`flipped` has the steady bits that differ from the frame before."""
        t_us, period_us = known.frames.t_us, known.each(self._period_us)
        bits, count = flipped & known.previous(flipped, self._flips), np.zeros(len(known), np.int64)
        marked = (bits != 0) & (gap_us < OUTVOTED_WITHIN * period_us)
        if len(rows := marked.nonzero()[0]):
            own = Streams(known.frames, known.slot[rows], rows)
            count[rows] = self._in_a_row(own, (t_us - gap_us)[rows], bits[rows], scheduled[rows])
        elif not len(known) or self._until_us.max() < t_us.min():
            return count
        until_us = known.held(t_us + 2 * period_us, marked, self._until_us)
        recent: Array = known.held(count, marked, self._count) * (t_us <= until_us)
        return recent

    def _in_a_row(self, own: Streams, t_us: Array, bits: Array, scheduled: Array) -> Array:
        """Each is a period after the one before, and the first on the schedule that the ID had."""
        apart_us = t_us - own.previous(t_us, self._marked_us) - own.each(self._period_us)
        follows = np.abs(apart_us) <= own.each(self._slack_us)
        follows &= bits & own.previous(bits, self._bits) != 0
        began_on_schedule = own.held(scheduled, ~follows, self._scheduled)
        count: Array = (own.run(follows, self._run) + 1) * began_on_schedule
        return count
