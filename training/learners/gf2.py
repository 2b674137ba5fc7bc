"""Linear algebra over GF(2), with each column of bits held in one Python integer."""

from __future__ import annotations

import numpy as np

from firmware_py.frames import Array


def as_integer(bits: Array) -> int:
    return int.from_bytes(np.packbits(bits).tobytes(), "big")


class Basis:
    """Columns added one by one. A combination is an integer with bit n set for column number n."""

    def __init__(self) -> None:
        self._by_top_bit: dict[int, tuple[int, int]] = {}
        self.relations: list[int] = []  # combinations that sum to zero

    @property
    def rank(self) -> int:
        return len(self._by_top_bit)

    def add(self, number: int, column: int) -> None:
        rest, combination = self._reduce(column)
        if rest:
            self._by_top_bit[rest.bit_length()] = rest, combination ^ 1 << number
        else:
            self.relations.append(combination ^ 1 << number)

    def express(self, column: int) -> int | None:
        """The combination that sums to this column, if there is one."""
        rest, combination = self._reduce(column)
        return None if rest else combination

    def _reduce(self, column: int) -> tuple[int, int]:
        combination = 0
        while column and (known := self._by_top_bit.get(column.bit_length())):
            column, combination = column ^ known[0], combination ^ known[1]
        return column, combination
