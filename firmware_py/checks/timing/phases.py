"""The sender's clock: where in its period each ID's frames arrive, and how that has stepped.

An ECU sends on a grid of its own crystal. Another device can copy the period, but seldom hits the
grid. At each poll, the mean phase of the latest frames is compared with that of a second before.
"""

from __future__ import annotations

import numpy as np

from firmware_py.frames import Array
from firmware_py.model.timing import Feature, Steps
from firmware_py.preprocess.traffic import POLL_US, Traffic

AFTER_POLLS, BETWEEN_POLLS, BEFORE_POLLS = 3, 6, 6
SPAN_POLLS = AFTER_POLLS + BETWEEN_POLLS + BEFORE_POLLS
LASTING_POLLS = 5  # a passing delay moves the mean for fewer
# A phase that wanders takes no step: in the second before, it must have moved by far less.
CALM_POLLS, CALM_FACTOR = 10, 3
CALM_FROM_POLLS = AFTER_POLLS + BETWEEN_POLLS + 2
MIN_COHERENCE = 0.7  # the length of the mean of the phases as unit vectors
COUNT_TOLERANCE = 0.2  # with more frames lost or added, a phase says nothing
MAX_AHEAD = 0.9  # frames; beyond this there has been an extra one
ONE_GAP = 1.75  # periods; in a longer gap a frame is missing
PAUSE_US = 30_000  # besides two periods; no ECU restarts more quickly
SAME_STEP = 0.4  # of its size
MOVED = 0.4  # of the ID's limit: it may have moved with others
MAX_SHARE_MOVED = 0.4  # one ECU sends fewer of the IDs, so then the receiver's clock has moved
MAX_SHARE_UNEXPLAINED = 0.1  # by one shift of that clock; a few IDs may be under attack

_ANGLES = np.exp(2j * np.pi * np.arange(1024) / 1024)
_UNIT = 1 << 12  # sums are whole numbers, so that they do not depend on the batches
_TERMS = np.rint(_UNIT * np.stack([_ANGLES.real, _ANGLES.imag, abs(_ANGLES)], 1)).astype(np.int64)


class Phases:
    def __init__(self, rows: Array, least_ms: Array) -> None:
        """`rows` is the table TIMING, and `least_ms` the least limit of a step; both by slot."""
        usable = np.isfinite(rows["std"][:, Feature.PHASE_STEP_MS]) & (rows["period_us"] > 0)
        self._usable, self._period_us = usable, np.where(usable, rows["period_us"], 1.0)
        # An extra frame is on no grid. It hardly moves the mean of many frames.
        frames = AFTER_POLLS * POLL_US / self._period_us
        self._most_ahead = np.maximum(COUNT_TOLERANCE / 2 * frames, MAX_AHEAD)
        self._moved_us = MOVED * 1000 * least_ms
        self._sums, self._polled = np.zeros((2, len(rows), 3), np.int64)  # cosine, sine, count
        self._past = np.zeros((SPAN_POLLS, len(rows), 3), np.int64)  # at the latest polls
        self._moves_us = np.zeros((CALM_FROM_POLLS + CALM_POLLS - 1, len(rows)), np.float32)
        self._sizes_ms = np.zeros((LASTING_POLLS, len(rows), 2), np.float32)
        self._paused = np.zeros((1, len(rows)), bool)
        self.measured_polls = np.zeros(len(rows), np.int64)

    def __call__(self, traffic: Traffic) -> Steps:
        polled = traffic.known.latest(self._sums_so_far(traffic), self._polled, traffic.polls)
        sizes_ms, paused = self._sizes_ms, self._paused
        if count := len(polled):
            past = np.concatenate([self._past, polled])
            step_us, short = self._steps(past)
            self.measured_polls += np.isfinite(step_us).sum(axis=0)
            sizes_ms = np.concatenate([sizes_ms, self._alone_and_shared(step_us) / 1000])
            paused = np.concatenate([paused, short])
            self._past, self._sizes_ms, self._paused = past[count:], sizes_ms[count:], paused[-1:]
        lasting_ms = np.minimum.reduce([sizes_ms[n : n + count + 1] for n in range(LASTING_POLLS)])
        poll = traffic.polls.searchsorted(traffic.known.position, side="right")
        return Steps(lasting_ms, paused, poll)

    def _sums_so_far(self, traffic: Traffic) -> Array:
        known = traffic.known
        period_us = known.each(self._period_us)
        # The mean of two frames' phases, as a busy bus often delays every other one.
        late_us = np.where(traffic.gap_us < ONE_GAP * period_us, traffic.gap_us - period_us, 0)
        turns = (known.frames.t_us - late_us / 2) / period_us
        terms = _TERMS.take((turns * len(_TERMS)).astype(np.int64) % len(_TERMS), axis=0)
        terms *= (traffic.schedule.ahead < known.each(self._most_ahead))[:, None]
        return known.summed(terms, self._sums)

    def _steps(self, past: Array) -> tuple[Array, Array]:
        """(polls, slots): the step, or NaN; and whether frames are missing around it."""
        count = len(past) - SPAN_POLLS
        now, first = past[SPAN_POLLS:], past[:count]
        after = self._mean(now - past[SPAN_POLLS - AFTER_POLLS :][:count], AFTER_POLLS)
        before = self._mean(past[BEFORE_POLLS:][:count] - first, BEFORE_POLLS)
        heard_us = ((now - first)[..., 2] / _UNIT + 2) * self._period_us
        step_us = np.angle(after * before.conj()) * self._period_us / (2 * np.pi)
        return step_us, heard_us + PAUSE_US < SPAN_POLLS * POLL_US

    def _mean(self, sums: Array, polls: int) -> Array:
        total, due = sums[..., 0] + 1j * sums[..., 1], polls * POLL_US / self._period_us
        whole = np.abs(sums[..., 2] / _UNIT - due) <= COUNT_TOLERANCE * due + 1
        clear = np.abs(total) > MIN_COHERENCE * sums[..., 2]
        return np.where(whole & clear & self._usable, total, np.nan)

    def _alone_and_shared(self, step_us: Array) -> Array:
        """(polls, slots, 2). IDs of different periods see one shift modulo the shorter period."""
        size_us = np.fmax(np.abs(step_us), 0).astype(np.float32)  # NaN becomes 0
        moves_us = np.concatenate([self._moves_us, size_us])
        self._moves_us = moves_us[len(step_us) :]
        sizes_us = np.zeros((*step_us.shape, 2), np.float32)
        for poll in np.flatnonzero((size_us > self._moved_us).any(axis=1)).tolist():
            step = self._without_the_receivers(step_us[poll])
            moved = np.abs(step) > self._moved_us
            slots = np.flatnonzero(moved)
            own, size = step[slots, None], np.abs(step[slots])
            period_us = np.minimum(self._period_us[slots, None], self._period_us)
            apart_us = np.abs((own - step + period_us / 2) % period_us - period_us / 2)
            alike = apart_us < SAME_STEP * np.minimum(np.abs(own), np.abs(step))
            shared = (alike & (moved | (np.abs(step) > np.abs(own) / 2))).sum(axis=1) > 1
            calm = CALM_FACTOR * moves_us[poll : poll + CALM_POLLS, slots].max(axis=0) < size
            sizes_us[poll, slots, shared.astype(int)] = size * calm
        return sizes_us

    def _without_the_receivers(self, step_us: Array) -> Array:
        """A small shift of its clock is the same on every ID. A large one hides all else."""
        measured = np.sort(step_us[np.isfinite(step_us)])
        own_us: Array = step_us - measured[len(measured) // 2]
        moved, unexplained = (np.sum(np.abs(us) > self._moved_us) for us in (step_us, own_us))
        if unexplained <= MAX_SHARE_UNEXPLAINED * len(measured) and len(measured) > 1:
            return own_us
        return (
            step_us if moved <= max(MAX_SHARE_MOVED * len(measured), 1) else np.zeros_like(own_us)
        )
