"""Bit fields of a payload, in either byte order."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from firmware_py.frames import CLASSIC_BYTES, FD_BYTES, Array, fit_width

# A payload is read as 64-bit words, each in both byte orders. View 2n is bytes 8n to 8n + 7 as a
# little-endian number, view 2n + 1 the same bytes big-endian. For the fields of an FD frame that
# cross from one word into the next, the views from 16 on do the same from byte 4.
FIELD_COLUMNS = [("length", "u1"), ("view", "u1"), ("shift", "u1"), ("width", "u1")]
WORD_BITS = 64
ALIGNED_VIEWS = 16
VIEWS = 30
# Odd multipliers, which mix a payload's words, or the hashes of several payloads.
MIX = np.uint64(0x9E3779B97F4A7C15) ** np.arange(1, 17, dtype=np.uint64)


# From 0xFA in its top byte, a number is at its limit, in error or not available. J1939 fixes that,
# and most other buses follow it.
FIRST_MARKER = 0xFA


class Field(NamedTuple):
    view: int
    shift: int
    width: int

    @classmethod
    def of(cls, row: Array) -> Field:
        """The field that a table row with FIELD_COLUMNS names."""
        return cls(int(row["view"]), int(row["shift"]), int(row["width"]))

    @classmethod
    def within_byte(cls, bit: int, width: int) -> Field:
        """From its lowest bit, numbered as in `bits`."""
        return cls(2 * (bit // WORD_BITS), bit % WORD_BITS, width)

    @classmethod
    def at(cls, bits: Sequence[int]) -> Field | None:
        """The field with these `bits`, if one view holds them."""
        byte, top = bits[0] // 8, bits[-1] // 8
        big_endian, first = top < byte, min(byte, top)
        for view in (first // 8 * 2, ALIGNED_VIEWS + (first - 4) // 8 * 2):
            place = bits[0] - 8 * first_byte(view)
            field = cls(view + big_endian, place ^ 56 if big_endian else place, len(bits))
            if view < VIEWS and field.shift + field.width <= WORD_BITS and field.bits == list(bits):
                return field
        return None

    @property
    def bits(self) -> list[int]:
        """Least significant first, numbered 8 x byte + bit as in a DBC file."""
        start, places = 8 * first_byte(self.view), range(self.shift, self.shift + self.width)
        return [start + (place ^ 56 if self.view % 2 else place) for place in places]

    @property
    def ones(self) -> int:
        """The value with every bit set."""
        return (1 << self.width) - 1 if self.width < WORD_BITS else -1

    def read(self, views: Array) -> Array:
        """(frames,) int64, from `payload_views`."""
        values: Array = views[:, self.view] >> self.shift & self.ones
        return values

    def __str__(self) -> str:
        low, high = self.bits[0], self.bits[-1]
        if self.width == WORD_BITS:
            return f"the payload from byte {low // 8}" if self.view else "the payload"
        if self.width == 1:
            return f"byte {low // 8} bit {low % 8}"
        if low // 8 == high // 8:
            part = f" bits {low % 8}-{high % 8}" if self.width < 8 else ""
            return f"byte {low // 8}{part}"
        first, last = sorted((low // 8, high // 8))
        order = "big" if self.view % 2 else "little"
        return f"bytes {first}-{last} ({self.width} bits, {order}-endian)"


def first_byte(view: Any) -> Any:
    """Of a view, or of each in an array."""
    return view % ALIGNED_VIEWS // 2 * 8 + view // ALIGNED_VIEWS * 4


def payload_views(data: Array) -> Array:
    """(frames, 2 or 30) int64: every view of every payload."""
    if data.shape[1] > CLASSIC_BYTES:
        data = np.concatenate([fit_width(data, FD_BYTES), fit_width(data, FD_BYTES)[:, 4:-4]], 1)
    data = np.ascontiguousarray(data)
    views = np.empty((len(data), data.shape[1] // 4), np.int64)
    views[:, ::2], views[:, 1::2] = data.view("<i8"), data.view(">i8")
    return views


def payload_hashes(data: Array) -> Array:
    """(frames,) uint64. Zero padding makes no difference."""
    words = np.ascontiguousarray(data).view("<u8")
    mixed = (words ^ words >> 32) @ MIX[: words.shape[1]]
    hashes: Array = mixed ^ mixed >> 29
    return hashes


def wrapped(step: Array, modulus: Array | int) -> Array:
    """A difference of two values, the shorter way round and with its sign."""
    shorter: Array = ((step + modulus // 2) & (modulus - 1)) - modulus // 2
    return shorter


def distance(a: Array, b: Array, modulus: Array | int) -> Array:
    """The shorter way round, so that signed and wrapping values move smoothly too."""
    step = (a - b) & (modulus - 1)
    shorter: Array = np.minimum(step, modulus - step)
    return shorter


class FieldReader:
    """Reads all of an ID's fields from each of its frames at once."""

    def __init__(self, rules: Array, filled: Array) -> None:
        """`rules` is (slots, fields), with FIELD_COLUMNS."""
        self.modulus = 1 << rules["width"].astype(np.int64)
        usual = np.where(filled, rules["length"].astype(np.int64), -1)
        self._columns = np.stack([rules["view"], rules["shift"], self.modulus - 1, usual])

    def read(self, views: Array, slot: Array, length: Array) -> Array:
        """(frames, fields) int64; -1 where there is no field, or the length is unusual."""
        view, shift, mask, usual = self._columns.take(slot, axis=1)
        index = view + np.arange(0, views.size, views.shape[1])[:, None]
        return np.where(
            usual == length[:, None], views.take(index, mode="clip") >> shift & mask, -1
        )
