"""A batch regrouped by ID, and the few operations that carry per-ID state across batches.

Every ID owns a slot, a row in each state array. The operations here take values with one row per
frame and a state with one row per slot, and give the same answer however the traffic was cut.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from firmware_py.frames import Array, FrameBatch

NEVER = -(1 << 60)  # a time before every frame


def find_slots(ids: Array, can_id: Array) -> tuple[Array, Array]:
    """Each frame's row in the sorted, non-empty `ids`, and whether its ID is really there."""
    slot = np.minimum(ids.searchsorted(can_id), len(ids) - 1)
    return slot, ids[slot] == can_id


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
        self._layouts: dict[int, tuple[Array, Array]] = {}

    def __len__(self) -> int:
        return len(self.slot)

    def each(self, table: Array) -> Array:
        """Each frame's row of a table by slot. On small batches `take` beats indexing threefold."""
        return table.take(self.slot, axis=0)

    def previous(self, values: Array, state: Array) -> Array:
        """The value at the same ID's frame before."""
        pool = np.concatenate([values, state.take(self._slots, axis=0)])
        self._keep(values, state)
        return pool.take(self._layout(1)[0][:, 0], axis=0)

    def window(self, values: Array, state: Array) -> Array:
        """(frames, depth + 1, ...): the ID's `depth` earlier values, then this frame's own.

        `state` is (slots, depth, ...).
        """
        index, kept = self._layout(state.shape[1])
        past = state.take(self._slots, axis=0).reshape(-1, *state.shape[2:])
        pool = np.concatenate([values, past], dtype=state.dtype, casting="unsafe")
        state[self._slots] = pool.take(kept, axis=0)
        return pool.take(index, axis=0)

    def held(self, values: Array, where: Array, state: Array) -> Array:
        """The value at the ID's latest frame, this one included, at which `where` was true."""
        rows, start = self._rows_like(where)
        source = np.maximum.accumulate(np.where(where, rows, -1))
        latest = values[source] if where.ndim == 1 else values[source, np.arange(where.shape[1])]
        return self._keep(np.where(source >= start, latest, self.each(state)), state)

    def run(self, where: Array, state: Array) -> Array:
        """For how many of the ID's frames in a row, up to this one, `where` has been true."""
        rows, start = self._rows_like(where)
        broken = np.maximum.accumulate(np.where(where, -1, rows))
        since = np.where(broken >= start, broken, start - 1 - self.each(state))
        return self._keep(rows - since, state)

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

    def _keep(self, values: Array, state: Array) -> Array:
        state[self._slots] = values.take(self._last, axis=0)
        return values

    def _layout(self, depth: int) -> tuple[Array, Array]:
        """Where each window's values are, among the batch's values followed by `depth` older ones
        for each of its IDs; and where those are that the next batch will need.
        """
        if depth not in self._layouts:
            index = self.rows[:, None] + np.arange(-depth, 1)
            to_past = len(self) + depth * (self._group + 1) - self._start
            index += (index < self._start[:, None]) * to_past[:, None]
            self._layouts[depth] = index, index.take(self._last, axis=0)[:, 1:]
        return self._layouts[depth]

    def _rows_like(self, where: Array) -> tuple[Array, Array]:
        """Each row's number and its ID's first row, to broadcast over (frames,) or (frames, n)."""
        if where.ndim == 1:
            return self.rows, self._start
        return self.rows[:, None], self._start[:, None]

    @cached_property
    def _keys(self) -> Array:
        keys: Array = self.slot << 32 | self.position
        return keys
