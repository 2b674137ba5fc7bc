"""Predicts each signal from the few others that explain it, and sums what is left over."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from firmware_py.checks.signals.plausibility.table import NONE, Decoder
from firmware_py.frames import Array

LAG_POLLS = 4  # a copy may lead or lag by up to one less than this
PROVING_POLLS = 10  # of agreement, before a relation is believed on this drive
# Each poll adds the residual beyond the tolerance, in tolerances and at most one.
LIMIT = 3
FLAG_LIMIT = 10  # a lamp or a display may take a second to follow its switch
OFF = 0.5  # tolerances; a reference that is further off than this does not bear a signal out
CLOSE = 0.1
MIN_MOVE_RATIO = 3  # if both moved the same way and by more alike amounts, the gain may be wrong
WRAP_SHARE = 0.6  # of the bits that moved: a larger step is the field's wrapping round


class SignalDeviation(NamedTuple):
    signal: int
    value: float
    expected: float
    references: list[int]  # that contradict it
    suspects: list[int]  # those of them that nothing else bears out either


def residuals(own: Array, predicted: Array) -> Array:
    """How far apart the ranges of the two are. The last LAG_POLLS polls are along axis 0."""
    below, above = own.min(axis=0) - predicted.max(axis=0), predicted.min(axis=0) - own.max(axis=0)
    apart: Array = np.maximum(np.maximum(below, above), 0)
    return apart


class Relations:
    """Arrays are (signals, references), over the signals that have or are a reference."""

    def __init__(self, table: Array) -> None:
        known = np.isin(table["reference"], table["key"]) & (table["tolerance"] > 0)
        self.signals = (known.any(axis=1) | np.isin(table["key"], table["reference"])).nonzero()[0]
        rows, self._known = table[self.signals], known[self.signals]
        order = rows["key"].argsort()
        self._other = order[rows["key"][order].searchsorted(rows["reference"]) * self._known]
        self._gain, self._offset = rows["gain"].copy(), rows["offset"].copy()
        self._tolerance = np.where(self._known, rows["tolerance"], np.nan)
        self._proven = rows["proven"] > 0
        self._foreign = rows["can_id"][self._other] != rows["can_id"][:, None]
        self._limit = np.where(rows["match"] == NONE, LIMIT, FLAG_LIMIT)[:, None]
        self._wrap = np.where(rows["match"] == NONE, WRAP_SHARE * 2.0 ** rows["moved"], np.inf)
        self._leading = np.zeros(len(rows), bool)
        self._low, self._high = rows["low"].copy(), rows["high"].copy()
        self._last_known = np.full(len(rows), np.nan)
        self._decode = Decoder(rows)
        self._recent = np.full((LAG_POLLS, len(rows)), np.nan)
        self._agreed, self._sum, self._own_then, self._predicted_then = np.zeros(
            (4, *self._known.shape)
        )

    def poll(self, raw: Array, leapt: Collection[int]) -> Iterator[SignalDeviation]:
        """`raw` has every signal's value. `leapt` are those that have left their own past."""
        if not len(self.signals):
            return
        value = self._decode(raw[self.signals])
        wraps = np.abs(value - self._last_known) > self._wrap
        np.copyto(self._last_known, value, where=~np.isnan(value))
        self._recent = np.concatenate([self._recent[1:], value[None]])
        usable = np.where(
            (self._recent >= self._low) & (self._recent <= self._high), self._recent, np.nan
        )
        own, predicted = (
            self._recent[:, :, None],
            usable[:, self._other] * self._gain + self._offset,
        )
        error = residuals(own, predicted) / self._tolerance  # NaN if either is unknown
        self._agreed *= ~(wraps[:, None] | wraps[self._other])
        proven = self._agreed >= PROVING_POLLS
        believed, self._agreed = (
            proven & (error >= 0),
            (self._agreed + 1) * (proven | (error < OFF)),
        )
        close = error < CLOSE
        np.copyto(self._own_then, own[0], where=close)
        np.copyto(self._predicted_then, predicted[0], where=close)
        off = believed & (error > OFF)
        if not (off.any() or self._sum.any()):
            return
        own_move, predicted_move = own[-1] - self._own_then, predicted[-1] - self._predicted_then
        off &= _one_sided(own_move, predicted_move)
        beyond = np.where(off, np.minimum(error, 2), 0) - 1
        self._sum = (self._sum + beyond).clip(0, 2 * self._limit) * believed
        broken = (self._sum >= self._limit) & (beyond > 0)
        self._leading &= self._sum.any(axis=1)
        if broken.any():
            moved = (off & (np.abs(own_move) > np.abs(predicted_move))).any(axis=1)
            rank = 4 * self._leading + 2 * np.isin(self.signals, list(leapt)) + moved
            yield from self._lies(self._suspects(believed, off, broken), rank, off, predicted[-1])

    def _suspects(self, believed: Array, off: Array, broken: Array) -> Array:
        """The signals that no reference bears out; or none on another ID, since one forged frame
        can keep its own signals consistent.
        """
        suspect = np.zeros(len(off), bool)
        for asked in (believed, believed & self._foreign):
            enough = (asked.sum(axis=1) > 1) | (asked & self._proven).any(axis=1)
            suspect |= enough & (broken & asked).any(axis=1) & (off >= asked).all(axis=1)
        return suspect

    def _lies(
        self, suspect: Array, rank: Array, off: Array, predicted: Array
    ) -> Iterator[SignalDeviation]:
        """Of suspects that contradict each other, the one with the most references against it
        leads; then the one that led before, that leapt, or that moved.
        """
        against, named, value = off.sum(axis=1), set[int](), self._recent[-1]
        for row in sorted(suspect.nonzero()[0].tolist(), key=lambda n: (-against[n], -rank[n])):
            others = self._other[row, off[row]]
            if not named & set(others[suspect[others]].tolist()):
                named.add(row)
                self._leading[row] = True
                equal = others[suspect[others] & (against[others] >= against[row])]
                expected = float(np.median(predicted[row, off[row]]))
                listed = self.signals[others].tolist(), self.signals[equal].tolist()
                yield SignalDeviation(int(self.signals[row]), float(value[row]), expected, *listed)


def _one_sided(own_move: Array, predicted_move: Array) -> Array:
    """Since they last agreed, one of the two has moved, and the other has not followed."""
    sizes = np.abs(own_move), np.abs(predicted_move)
    unlike = np.maximum(*sizes) >= MIN_MOVE_RATIO * np.minimum(*sizes)
    one_sided: Array = unlike | (own_move * predicted_move < 0)
    return one_sided
