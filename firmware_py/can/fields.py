"""Bit fields of a payload, in either byte order."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from firmware_py.frames import Array

# A payload is read as 64-bit words, each in both byte orders. View 2n is bytes 8n to 8n + 7 as a
# little-endian number, view 2n + 1 the same bytes big-endian.
FIELD_COLUMNS = [("length", "u1"), ("view", "u1"), ("shift", "u1"), ("width", "u1")]
WORD_BITS = 64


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

    @property
    def bits(self) -> list[int]:
        """Least significant first, numbered 8 x byte + bit as in a DBC file."""
        word, big_endian = divmod(self.view, 2)
        places = range(self.shift, self.shift + self.width)
        return [64 * word + (place ^ 56 if big_endian else place) for place in places]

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


def payload_views(data: Array) -> Array:
    """(frames, 2 or 16) int64: every view of every payload."""
    data = np.ascontiguousarray(data)
    views = np.empty((len(data), data.shape[1] // 4), np.int64)
    views[:, ::2], views[:, 1::2] = data.view("<i8"), data.view(">i8")
    return views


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
