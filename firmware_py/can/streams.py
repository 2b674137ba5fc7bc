"""A batch regrouped by ID, and the few operations that carry per-ID state across batches.

Every ID owns a slot, a row in each state array. The operations here take values with one row per
frame and a state with one row per slot, and give the same answer however the traffic was cut.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from firmware_py.frames import Array, FrameBatch

NEVER = -(1 << 60)  # a time before every frame
RADIX_FROM = 128  # rows; from here it pays to sort 16-bit numbers, for which numpy has a radix sort


def find_slots(ids: Array, can_id: Array) -> tuple[Array, Array]:
    """Each frame's row in the sorted, non-empty `ids`, and whether its ID is really there."""
    slot = np.minimum(ids.searchsorted(can_id), len(ids) - 1)
    return slot, ids[slot] == can_id


def row_counts(marks: Array) -> Array:
    """(frames,) from (frames, 8n) booleans. numpy is slow to sum along a short axis."""
    counts: Array = np.bitwise_count(np.ascontiguousarray(marks).view(np.uint64))
    return counts[:, 0] if counts.shape[1] == 1 else counts.sum(axis=1, dtype=np.uint8)


class History:
    """Indexed like the windows, of which it copies only the part that is asked for."""

    def __init__(self, pool: Array, windows: Array, start: Array) -> None:
        self._pool, self._windows, self._start = pool, windows, start

    def __getitem__(self, index: Any) -> Array:
        rows, *columns = index if isinstance(index, tuple) else (index,)
        part: Array = self._windows[(self._start[rows], *columns)]
        return part

    def columns(self, count: int) -> Array:
        """(count, frames): the oldest values of each window, laid out for a quick reduction."""
        return self._pool.take(self._start + np.arange(count)[:, None])

    def sums(self) -> Array:
        """From a running sum. It wraps round, which its differences undo."""
        size = self._windows.shape[1]
        running = self._pool.cumsum(axis=0, dtype=self._pool.dtype)
        sums: Array = running[size - 1 :] - running[: 1 - size] + self._pool[: 1 - size]
        return sums.take(self._start, axis=0)


class Streams:
    """Frames sorted by slot, each slot's in arrival order."""

    def __init__(self, frames: FrameBatch, slot: Array, position: Array) -> None:
        """Take the frames at `position` in the batch, which belong to `slot`."""
        narrow = len(slot) > RADIX_FROM and slot.max() < 1 << 16
        order = (slot.astype(np.uint16) if narrow else slot).argsort(kind="stable")
        self.slot = slot[order]
        self.position = position[order]
        self.rows, self._batch = np.arange(len(order)), frames
        edge = np.ones(len(order) + 1, bool)
        edge[1:-1] = self.slot[1:] != self.slot[:-1]
        self._first, self._last = edge[:-1].nonzero()[0], edge[1:].nonzero()[0]
        self._slots = self.slot[self._first]
        self._group = edge[:-1].cumsum() - 1
        self._start = self._first[self._group]
        self._sourced: tuple[Array, Array] | None = None
        self._layouts: dict[int, tuple[Array, Array, Array]] = {}

    @cached_property
    def frames(self) -> FrameBatch:
        return self._batch[self.position]

    def __len__(self) -> int:
        return len(self.slot)

    def each(self, table: Array) -> Array:
        """Each frame's row of a table by slot. On small batches `take` beats indexing threefold."""
        return table.take(self.slot, axis=0)

    def previous(self, values: Array, state: Array) -> Array:
        """The value at the same ID's frame before."""
        before = np.empty(values.shape, np.promote_types(values.dtype, state.dtype))
        before[1:], before[self._first] = values[:-1], state.take(self._slots, axis=0)
        self._keep(values, state)
        return before

    def window(self, values: Array, state: Array) -> Array:
        """(frames, depth + 1, ...): the ID's `depth` earlier values, then this frame's own.

        `state` is (slots, depth, ...).
        """
        return self.history(values, state)[:]

    def history(self, values: Array, state: Array) -> History:
        """As `window`, for a caller that needs only some of its rows or columns."""
        depth, rest = state.shape[1], state.shape[2:]
        start, first, last = self._layout(depth)
        pool = np.empty((len(self) + depth * (len(first) + 1), *rest), state.dtype)
        shape, strides = (len(pool) - depth, depth + 1, *rest), (pool.strides[0], *pool.strides)
        windows: Array = np.ndarray(shape, pool.dtype, pool, strides=strides)
        windows[first, :-1], pool[depth:][start] = state.take(self._slots, axis=0), values
        state[self._slots] = windows[last, 1:]
        return History(pool, windows, start)

    def total(self, marks: Array, state: Array) -> Array:
        """How many are true in each `window`. `state` is uint8."""
        return self.history(marks, state).sums()

    def held(self, values: Array, where: Array, state: Array) -> Array:
        """The value at the ID's latest frame, this one included, at which `where` was true."""
        rows, start = self._rows_like(where)
        source = np.maximum.accumulate(np.where(where, rows, -1))
        found = source >= start
        if where.ndim > 1:
            latest = values.take(source * where.shape[1] + np.arange(where.shape[1]))
        else:  # which may be about whole rows of values
            latest, found = (
                values.take(source, axis=0),
                found[:, None] if values.ndim > 1 else found,
            )
        return self._keep(np.where(found, latest, self.each(state)), state)

    def run(self, where: Array, state: Array) -> Array:
        """For how many of the ID's frames in a row, up to this one, `where` has been true."""
        rows, start = self._rows_like(where)
        broken = np.maximum.accumulate(np.where(where, -1, rows))
        since = np.where(broken >= start, broken, start - 1 - self.each(state))
        return self._keep(rows - since, state)

    def count(self, state: Array) -> Array:
        """How many frames the ID has had, this one included."""
        return self._keep(self.rows - self._start + (self.each(state) + 1), state)

    def summed(self, values: Array, state: Array) -> Array:
        """The sum of the ID's values up to this frame's. They are whole numbers."""
        running = values.cumsum(axis=0)
        earlier = (running - values).take(self._start, axis=0)
        return self._keep(running - earlier + self.each(state), state)

    def latest(self, values: Array, state: Array, positions: Array) -> Array:
        """(positions, slots, ...): every slot's latest value at these points of the batch."""
        if len(positions) and len(self):
            pool = np.concatenate([state, values])
            result = pool.take(self._sources(positions, len(state)), axis=0)
        else:
            result = state[None].repeat(len(positions), axis=0)
        self._keep(values, state)
        return result

    def _sources(self, positions: Array, slots: int) -> Array:
        """(positions, slots): where each value is, among the state's and then the batch's."""
        if self._sourced is None or self._sourced[0] is not positions:
            found = np.empty((len(positions) + 1, slots), np.intp)
            found[0], found[1:] = np.arange(slots), 0
            found[positions.searchsorted(self.position), self.slot] = (
                self.rows + slots
            )  # the last stays
            self._sourced = positions, np.maximum.accumulate(found[:-1])
        return self._sourced[1]

    def _keep(self, values: Array, state: Array) -> Array:
        state[self._slots] = values.take(self._last, axis=0)
        return values

    def _layout(self, depth: int) -> tuple[Array, Array, Array]:
        """Each ID's `depth` older values lie in one array just before its new ones. This is where
        each frame's window starts there, each ID's first, and each ID's last.
        """
        if depth not in self._layouts:
            start = self.rows + depth * self._group
            self._layouts[depth] = start, start[self._first], start[self._last]
        return self._layouts[depth]

    def _rows_like(self, where: Array) -> tuple[Array, Array]:
        """Each row's number and its ID's first row, to broadcast over (frames,) or (frames, n)."""
        if where.ndim == 1:
            return self.rows, self._start
        return self.rows[:, None], self._start[:, None]
