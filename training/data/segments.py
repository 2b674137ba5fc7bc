"""Cuts a payload into fields, by finding the cut that describes its changes in the fewest bits.

A number takes small steps, and its upper bits flip only on a carry, so it costs less as one field
than as two. Unrelated neighbours cost more together, because every change of the upper one looks
like a huge step. This holds for any width and for both byte orders.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from firmware_py.can.fields import wrapped
from firmware_py.frames import Array
from firmware_py.preprocess.sampler import MAX_WIDTH

FLIPS_SAMPLED = 40  # of each bit
MAX_STEPS = 200_000
# A step is described by its size, which is its sign, bit length and three leading bits, as often
# as that size occurs; and then by its other bits.
SIZES = 8 * (MAX_WIDTH + 1)
SIZE_COST = 3  # bits, for each size of step that a field uses
FIELD_COST = 2
CUT_COST = 0.15  # for each flip on both sides of a cut: a fast number costs the same in two pieces
GAP_COST = 4  # for each bit inside a field that never moves

Bits = tuple[int, ...]  # of a field, the least significant first


class Changes(NamedTuple):
    """A sample of consecutive payloads, in which rare flips are as well shown as frequent ones."""

    before: Array  # (sampled, bytes)
    after: Array
    weight: Array  # how many steps each stands for
    steps: int

    @classmethod
    def of(cls, data: Array, steps: Array, mask: Array) -> Changes:
        """`steps` are the rows that directly follow the row before. `mask` picks the bits."""
        steps = steps[:: len(steps) // MAX_STEPS + 1]
        before, after = data[steps - 1] & mask, data[steps] & mask
        flips = np.unpackbits(before ^ after, axis=1).astype(bool)
        rarest = np.full(len(steps), np.inf)
        for column in flips.T[flips.any(axis=0)]:
            rarest[column] = np.minimum(rarest[column], np.count_nonzero(column))
        chance = np.minimum(FLIPS_SAMPLED / rarest, 1)
        taken = np.random.default_rng(0).random(len(steps)) < chance
        return cls(before[taken], after[taken], 1 / chance[taken], len(steps))

    @property
    def moving(self) -> Array:
        """(bits,) which ever flip."""
        flipped = np.bitwise_or.reduce(self.before ^ self.after, axis=0)
        return np.unpackbits(flipped, bitorder="little").astype(bool)

    def cost(self, bits: Sequence[int]) -> float:
        """Of one field."""
        places = np.array(bits[:MAX_WIDTH])
        after, before = (
            (data[:, places // 8] >> places % 8 & 1) @ (1 << np.arange(len(places)))
            for data in (self.after, self.before)
        )
        return float(_costs(self, (after - before)[:, None], len(places))[0])


def segment(changes: Changes) -> list[Bits]:
    """Every bit that moves is in one field. Each stretch of whole bytes has its own byte order."""
    size = changes.before.shape[1]
    if not changes.moving.any():
        return []
    mirrored = changes._replace(before=changes.before[:, ::-1], after=changes.after[:, ::-1])
    little = list(_cheapest(changes))
    big = [
        (tuple(8 * (size - 1 - bit // 8) + bit % 8 for bit in bits), cost)
        for bits, cost in _cheapest(mirrored)
    ]
    crossed = {n + 1 for bits, _ in little + big for n in range(min(bits) // 8, max(bits) // 8)}
    fields = []
    for low, high in pairwise(n for n in range(size + 1) if n not in crossed):
        options = [[f for f in order if low <= f[0][0] // 8 < high] for order in (big, little)]
        fields += [bits for bits, _ in min(options, key=lambda own: sum(c for _, c in own))]
    return sorted(fields, key=min)


def _cheapest(changes: Changes) -> Iterator[tuple[Bits, float]]:
    """The best cut into little-endian fields, and the cost of each."""
    moving = changes.moving.nonzero()[0]
    difference = _from_each_bit(changes.after, moving) - _from_each_bit(changes.before, moving)
    flips = changes.weight @ (difference & 1)
    across = np.minimum(flips, np.append(0, flips[:-1] * (np.diff(moving) == 1)))
    cost = np.full((len(moving), len(moving) + 1), np.inf)  # from one moving bit up to another
    for width in range(1, MAX_WIDTH + 1):
        first = np.isin(moving + width - 1, moving).nonzero()[0]
        end = moving.searchsorted(moving[first] + width)
        described = FIELD_COST + CUT_COST * across[first] + GAP_COST * (width - (end - first))
        cost[first, end] = _costs(changes, difference[:, first], width) + described
    best, start = np.zeros(len(moving) + 1), np.zeros(len(moving) + 1, int)
    for n in range(1, len(moving) + 1):
        totals = best[:n] + cost[:n, n]
        start[n] = totals.argmin()
        best[n] = totals[start[n]]
    n = len(moving)
    while n:
        yield tuple(range(moving[start[n]], moving[n - 1] + 1)), float(cost[start[n], n])
        n = start[n]


def _from_each_bit(data: Array, bits: Array) -> Array:
    """(payloads, bits) int32: the little-endian number of MAX_WIDTH bits that starts at each."""
    padded = np.pad(data, ((0, 0), (0, 3))).astype(np.uint32)
    words = sum(padded[:, n : n + data.shape[1]] << 8 * n for n in range(4))
    numbers: Array = np.asarray(words)[:, bits // 8] >> bits % 8 & (1 << MAX_WIDTH) - 1
    return numbers.astype(np.int32)


def _costs(changes: Changes, difference: Array, width: int) -> Array:
    """In bits, for each column of (sampled, fields) differences."""
    step, fields = wrapped(difference, 1 << width), difference.shape[1]
    mantissa, length = np.frexp(np.abs(step).astype(np.float32))
    size = 4 * length + ((8 * mantissa).astype(np.int32) & 3)
    cells = 2 * size + (step < 0) + SIZES * np.arange(fields)
    counts = np.bincount(cells.ravel(), changes.weight.repeat(fields), SIZES * fields)
    counts = counts.reshape(fields, SIZES).astype(float)
    counts[:, 0] += max(changes.steps - changes.weight.sum(), 0)
    share = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    # The largest step is half way round, and there is only one such.
    low_bits = np.maximum(np.arange(SIZES) // 8 - 3, 0) * (np.arange(SIZES) // 8 < width)
    each = low_bits - np.log2(np.where(counts > 0, share, 1))
    total: Array = (counts * each).sum(axis=1) + SIZE_COST * (counts[:, 1:] > 0).sum(axis=1)
    return total
