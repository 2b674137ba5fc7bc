"""Reads signals from the frames, and sums up what each did from one poll to the next."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from firmware_py.can.fields import FIELD_COLUMNS, payload_views, wrapped
from firmware_py.can.streams import NEVER, Streams, find_slots
from firmware_py.frames import Array, FrameBatch, fit_width, payload_width
from firmware_py.preprocess.traffic import Traffic

MAX_WIDTH = 24
MIN_LIFE_US = 500_000  # a value is out of date after this long, or after LIFE_PERIODS
LIFE_PERIODS = 5
MAX_MISSED = 63
MAX_WAITING = 256  # frames

# Where a signal lies. It is in the frames whose `page_` field, if that has a width, is `page`.
SIGNAL_COLUMNS = [
    ("can_id", "<u4"),
    *FIELD_COLUMNS,
    *[(f"page_{name}", kind) for name, kind in FIELD_COLUMNS[1:]],
    ("page", "<u4"),
    ("period_us", "<u4"),  # of those frames
]


class Samples(NamedTuple):
    """Each is (polls, signals). Values are raw."""

    value: Array  # the latest; -1 if it is out of date, or its ID is starting up
    heard_us: Array  # when that value came
    leap: Array  # the largest step since the poll before, in a form that `unpack_leap` takes
    other: Array  # the size of the largest other step
    payload: Array  # (polls, signals, bytes) the frame that gave the value


def leap_size(leap: Array) -> Array:
    return leap >> 32


def unpack_leap(leap: int) -> tuple[int, int, int]:
    """The value before the step, the step, and how many periods it took."""
    step = -(leap >> 32) if leap >> 31 & 1 else leap >> 32
    return leap & (1 << MAX_WIDTH) - 1, step, (leap >> MAX_WIDTH & MAX_MISSED) + 1


class Sampler:
    def __init__(self, signals: Array, ids: Array) -> None:
        """`signals` has SIGNAL_COLUMNS, and is sorted by ID."""
        slot = find_slots(ids["can_id"], signals["can_id"])[0]
        self._first, self._count = (
            slot.searchsorted(np.arange(len(ids))),
            np.bincount(slot, minlength=len(ids)),
        )
        self._view, self._shift, width, self._length, self._period_us = (
            signals[name].astype(np.int64)
            for name in ("view", "shift", "width", "length", "period_us")
        )
        self._modulus = 1 << width
        self._paged = bool(signals["page_width"].any())
        page_mask = (1 << signals["page_width"].astype(np.int64)) - 1
        self._pages = np.stack(
            [signals["page_view"], signals["page_shift"], page_mask, signals["page"]]
        )
        self._jitter_us = ids["jitter_us"][slot].astype(np.int64)
        self._life_us = np.maximum(LIFE_PERIODS * self._period_us, MIN_LIFE_US)
        self._value, self._polled_value, self._leap, self._other = np.zeros(
            (4, len(signals)), np.int64
        )
        self._t_us, self._polled_us = np.full((2, len(signals)), NEVER)
        self._waiting: list[tuple[FrameBatch, Array]] = []
        self._payloads = np.zeros((len(signals), payload_width(self._length)), np.uint8)

    def __call__(self, traffic: Traffic) -> Samples:
        """Batches without a poll wait for the next one that has one, as each call has its cost."""
        known, slot = traffic.known, np.full(len(traffic.frames), -1)
        slot[known.position[traffic.settled]] = known.slot[traffic.settled]
        waiting = sum(len(earlier) for earlier, _ in self._waiting)
        self._waiting.append((traffic.frames, slot))
        if not len(traffic.polls) and waiting < MAX_WAITING:
            return Samples(*np.zeros((len(Samples._fields), 0, len(self._leap)), np.int64))
        batches, slots = zip(*self._waiting, strict=True)
        self._waiting = []
        return self._sample(
            FrameBatch.concatenate(batches), np.concatenate(slots), traffic.polls + waiting
        )

    def _sample(self, frames: FrameBatch, slot: Array, polls: Array) -> Samples:
        samples = self._by_signal(frames, slot)
        signal, t_us = samples.slot, frames.t_us.take(samples.position)
        data = fit_width(frames.data, self._payloads.shape[1])
        modulus = samples.each(self._modulus)
        views = payload_views(data)
        words = views.take(samples.position * views.shape[1] + samples.each(self._view))
        value = words >> samples.each(self._shift) & modulus - 1
        before, gap_us = (
            samples.previous(value, self._value),
            t_us - samples.previous(t_us, self._t_us),
        )
        step = wrapped(value - before, modulus) * (gap_us <= samples.each(self._life_us))
        missed = (gap_us - samples.each(self._jitter_us)) // samples.each(self._period_us) - 1
        leap = (
            np.abs(step) << 32 | (step < 0) << 31 | missed.clip(0, MAX_MISSED) << MAX_WIDTH | before
        )
        largest, other = self._largest(
            polls.searchsorted(samples.position), signal, leap, len(polls)
        )
        heard_us = samples.latest(t_us, self._polled_us, polls)
        fresh = frames.t_us[polls, None] - heard_us <= self._life_us
        latest = np.where(fresh, samples.latest(value, self._polled_value, polls), -1)
        payload = samples.latest(data.take(samples.position, axis=0), self._payloads, polls)
        return Samples(latest, heard_us, largest, other, payload)

    def _by_signal(self, frames: FrameBatch, slot: Array) -> Streams:
        """A row for each signal of each frame. `slot` is -1 for a frame that does not count."""
        count = self._count[slot] * (slot >= 0)
        rows = np.arange(len(slot)).repeat(count)
        signal = np.arange(len(rows)) + (self._first[slot] - count.cumsum() + count).repeat(count)
        carried = frames.length[rows] == self._length[signal]
        if self._paged:
            view, shift, mask, page = self._pages.take(signal, axis=1)
            carried &= payload_views(frames.data)[rows, view * carried] >> shift & mask == page
        return Streams(frames, signal[carried], rows[carried])

    def _largest(self, poll: Array, signal: Array, leap: Array, polls: int) -> tuple[Array, Array]:
        """The two largest steps up to each poll. Those after the last wait for the next batch."""
        largest, other = np.zeros((2, polls + 1, len(self._leap)), np.int64)
        cell = poll * len(self._leap) + signal
        largest[0] = self._leap
        np.maximum.at(largest.reshape(-1), cell, leap)
        other[0] = np.maximum(self._other, leap_size(self._leap) * (self._leap != largest[0]))
        np.maximum.at(other.reshape(-1), cell, leap_size(leap) * (leap != largest.take(cell)))
        self._leap, self._other = largest[-1], other[-1]
        return largest[:-1], other[:-1]
