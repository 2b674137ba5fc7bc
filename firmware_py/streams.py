"""A batch regrouped by ID, and the few operations that carry per-ID state across batches.

Every ID owns a slot, a row in each state array. The operations here take values with one row per
frame and a state with one row per slot, and give the same answer however the traffic was cut.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from firmware_py.frames import EXTENDED, MAX_STANDARD_ID, Array, FrameBatch

NEVER = -(1 << 60)  # a time before every frame
STANDARD_IDS = MAX_STANDARD_ID + 1
HASH_BITS = 12
GUEST_SLOTS = STANDARD_IDS + (1 << HASH_BITS)


def find_slots(ids: Array, can_id: Array) -> tuple[Array, Array]:
    """Each frame's row in the sorted, non-empty `ids`, and whether its ID is really there."""
    slot = np.minimum(ids.searchsorted(can_id), len(ids) - 1)
    return slot, ids[slot] == can_id


def guest_slots(can_id: Array) -> Array:
    """Slots for untrained IDs: one for each 11-bit ID, and a fixed number that the rest share."""
    hashed = (can_id * np.uint32(2_654_435_761)) >> (32 - HASH_BITS)  # Fibonacci hashing
    return np.where(can_id & EXTENDED, STANDARD_IDS + hashed, can_id).astype(np.intp)


class Streams:
    """Frames sorted by slot, each slot's in arrival order."""

    def __init__(self, frames: FrameBatch, slot: Array, position: Array) -> None:
        """Take the frames at `position` in the batch, which belong to `slot`."""
        order = slot.argsort(kind="stable")
        self.slot = slot[order]
        self.position = position[order]
        self.frames = frames[self.position]
        self.rows = np.arange(len(order))
        edge = np.ones(len(order) + 1, bool)
        edge[1:-1] = self.slot[1:] != self.slot[:-1]
        self._first, self._last = edge[:-1].nonzero()[0], edge[1:].nonzero()[0]
        self._slots = self.slot[self._first]
        self._group = edge[:-1].cumsum() - 1
        self._start = self._first[self._group]

    def __len__(self) -> int:
        return len(self.slot)

    def previous(self, values: Array, state: Array) -> Array:
        """The value at the same ID's frame before."""
        result = np.empty_like(values)
        result[1:] = values[:-1]
        result[self._first] = state[self._slots]
        state[self._slots] = values[self._last]
        return result

    def window(self, values: Array, state: Array) -> Array:
        """(frames, depth + 1, ...): the ID's `depth` earlier values, then this frame's own.

        `state` is (slots, depth, ...).
        """
        depth = state.shape[1]
        lags = np.arange(-depth, 1)
        at = self.rows + depth * (self._group + 1)  # each ID's history precedes its new values
        tape = np.empty((len(self) + depth * len(self._slots), *values.shape[1:]), state.dtype)
        tape[at] = values
        tape[at[self._first, None] + lags[:-1]] = state[self._slots]
        result = tape.take(at[:, None] + lags, axis=0)
        state[self._slots] = result[self._last, 1:]
        return result

    def held(self, values: Array, where: Array, state: Array) -> Array:
        """The value at the ID's latest frame, this one included, at which `where` was true."""
        rows, start = self._rows_like(where)
        source = np.maximum.accumulate(np.where(where, rows, -1))
        latest = values[source] if where.ndim == 1 else values[source, np.arange(where.shape[1])]
        result = np.where(source >= start, latest, state[self.slot])
        state[self._slots] = result[self._last]
        return result

    def run(self, where: Array, state: Array) -> Array:
        """For how many of the ID's frames in a row, up to this one, `where` has been true."""
        rows, start = self._rows_like(where)
        broken = np.maximum.accumulate(np.where(where, -1, rows))
        result: Array = rows - np.where(broken >= start, broken, start - 1 - state[self.slot])
        state[self._slots] = result[self._last]
        return result

    def latest(self, values: Array, state: Array, positions: Array) -> Array:
        """(positions, slots, ...): every slot's latest value at these points of the batch."""
        if len(positions) and len(self):
            slots = np.arange(len(state))
            rows = self._keys.searchsorted(slots << 32 | positions[:, None], side="right") - 1
            fresh = (rows >= 0) & (self.slot[rows] == slots)
            fresh = fresh.reshape(fresh.shape + (1,) * (values.ndim - 1))
            result = np.where(fresh, values[rows], state)
        else:
            result = state[None].repeat(len(positions), axis=0)
        state[self._slots] = values[self._last]
        return result

    def _rows_like(self, where: Array) -> tuple[Array, Array]:
        """Each row's number and its ID's first row, to broadcast over (frames,) or (frames, n)."""
        if where.ndim == 1:
            return self.rows, self._start
        return self.rows[:, None], self._start[:, None]

    @cached_property
    def _keys(self) -> Array:
        keys: Array = self.slot << 32 | self.position
        return keys
