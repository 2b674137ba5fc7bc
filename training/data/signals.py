"""Finds the numbers in a payload from how its bits flip.

When a bit of a number flips, the carry usually flips the bit below it too. Between unrelated
neighbours it does not. A byte's lowest bit continues in the next byte if the number is big-endian,
and in the one before if it is little-endian.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from firmware_py.can.fields import WORD_BITS, Field
from firmware_py.frames import Array

SAMPLE_STEPS = 20_000
MIN_CARRY_IN_BYTE = 0.4  # noisy low bits flip half the time, whatever the bit above does
MIN_CARRY_ACROSS_BYTES = 0.45
MIN_FLIP_RATIO = 0.6  # a lower bit flips about as often as the one above it, or more
MAX_WIDTH = 24


def find_signals(data: Array, steps: Array, declared: Sequence[Field] = ()) -> list[Field]:
    """Split the bits that change into fields. `declared` ones win, if the traffic agrees."""
    changes = data[steps] ^ data[steps - 1]
    changes = changes[changes.any(axis=1)]
    changes = changes[:: len(changes) // SAMPLE_STEPS + 1]
    flips = np.unpackbits(changes, axis=1, bitorder="little").T.astype(bool)  # (bits, steps)
    counts = flips.sum(axis=1)
    free = set(counts.nonzero()[0].tolist())
    fields = []
    for field in declared:
        if moving := _borne_out(field, flips, counts, free):
            fields.append(moving)
            free -= set(field.bits)
    below = _links(flips, counts, free)
    tops = sorted(free - set(below.values()))
    while tops:
        field, rest = _follow(tops.pop(), below)
        fields.append(field)
        tops += rest
    return sorted(fields, key=lambda field: min(field.bits))


def _carry(flips: Array, counts: Array, upper: int, lower: int) -> float:
    """How often the lower bit flips along with the upper one; 0 if it flips too rarely overall."""
    if counts[lower] < MIN_FLIP_RATIO * counts[upper]:
        return 0.0
    return float(np.count_nonzero(flips[upper] & flips[lower]) / max(counts[upper], 1))


def _links(flips: Array, counts: Array, free: set[int]) -> dict[int, int]:
    """For each bit that has one, the next less significant bit of its number."""
    candidates = []
    for bit in free:
        options = [bit - 1] if bit % 8 else [bit - 1, bit + 15]
        needed = MIN_CARRY_IN_BYTE if bit % 8 else MIN_CARRY_ACROSS_BYTES
        for lower in options:
            if lower in free and lower // WORD_BITS == bit // WORD_BITS:
                carry = _carry(flips, counts, bit, lower)
                if carry >= needed:
                    candidates.append((-carry, bit, lower))
    below: dict[int, int] = {}
    for _, bit, lower in sorted(candidates):
        if bit not in below and lower not in below.values() and not _leads_to(below, lower, bit):
            below[bit] = lower
    return below


def _leads_to(below: dict[int, int], start: int, goal: int) -> bool:
    while start in below and start != goal:
        start = below[start]
    return start == goal


def _follow(top: int, below: dict[int, int]) -> tuple[Field, list[int]]:
    """The field under a most significant bit, and the bit at which its chain goes on, if any."""
    bit, width, big_endian, rest = top, 1, None, []
    while bit in below:
        order = below[bit] > bit if bit % 8 == 0 else big_endian
        if width == MAX_WIDTH or big_endian not in (None, order):
            rest.append(below[bit])
            break
        bit, width, big_endian = below[bit], width + 1, order
    word, place = divmod(bit, WORD_BITS)
    return Field(2 * word + bool(big_endian), place ^ 56 if big_endian else place, width), rest


def _borne_out(field: Field, flips: Array, counts: Array, free: set[int]) -> Field | None:
    """The part of a declared field that moves, if its upper bits carry into the lower ones."""
    bits = field.bits
    if max(bits) >= len(counts) or field.width > MAX_WIDTH:
        return None
    moving = [place for place, bit in enumerate(bits) if counts[bit]]
    if not moving or not all(bits[place] in free for place in range(moving[0], moving[-1] + 1)):
        return None
    used = bits[moving[0] : moving[-1] + 1]
    pairs = zip(used[1:], used, strict=False)
    if any(_carry(flips, counts, upper, lower) < MIN_CARRY_IN_BYTE / 2 for upper, lower in pairs):
        return None
    return Field(field.view, field.shift + moving[0], len(used))
