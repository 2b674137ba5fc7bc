"""A checksum that does not match its payload.

Sums, XORs and CRCs are all linear in the payload's bits, so a rule gives each bit a weight. It is
applied only to payloads of the kind that training showed: `guard` hashes every other linear
relation that held there, such as a bit that never changed and whose weight is therefore unknown.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from firmware_py.can.fields import FIELD_COLUMNS, Field, FieldReader
from firmware_py.checks.base import (
    Check,
    Evidence,
    Flags,
    Rule,
    flag_frames,
    payload,
)
from firmware_py.frames import CLASSIC_BYTES, FD_BYTES, US, Array
from firmware_py.model.profile import Profile
from firmware_py.preprocess.traffic import Traffic

BITS = 8 * FD_BYTES
MISMATCH = Rule("high", repeats=3, within_us=3 * US)

_BITS_OF_BYTE = (np.arange(256)[:, None] >> np.arange(8) & 1).astype(np.uint32)  # (256, 8)


class Checksum(Check):
    name = "checksum"
    layout = np.dtype(
        [
            ("can_id", "<u4"),
            *FIELD_COLUMNS,
            ("additive", "u1"),  # the weights are added; otherwise XORed
            ("constant", "u1"),
            ("guard_value", "<u2"),
            ("weight", "u1", BITS),
            ("guard", "<u2", BITS),
        ]
    )

    def __init__(self, profile: Profile) -> None:
        rules, armed = profile.one_by_slot(self.name)
        self._rules, self._armed = rules[armed], armed
        self._rule_of = armed.cumsum() - 1
        self._formulas = Formulas(self._rules)
        self._reader = FieldReader(self._rules[:, None], np.ones((armed.sum(), 1), bool))

    def flag(self, traffic: Traffic) -> Iterator[Flags]:
        known = traffic.known
        rows = self._armed[known.slot].nonzero()[0]
        if not len(rows):
            return
        rule = self._rule_of[known.slot[rows]]
        due, applies = self._formulas.evaluate(known.frames.data[rows], rule)
        found = self._reader.read(traffic.views[rows], rule, known.frames.length[rows])[:, 0]
        applies &= found >= 0
        wrong = np.zeros(len(known), bool)
        wrong[rows] = applies & (found != due)

        def evidence(row: int) -> Evidence:
            n = rows.searchsorted(row)
            field = Field.of(self._rules[rule[n]])
            text = f"the checksum in {field} is 0x{found[n]:02X}, expected 0x{due[n]:02X}"
            return Evidence(text, int(found[n]), int(due[n]), field, payload(known, row))

        yield from flag_frames(MISMATCH, known, wrong, evidence)


class Formulas:
    """Checksum rules as look-up tables, one entry for each value of each byte."""

    def __init__(self, rules: Array) -> None:
        self._size = max(int(rules["length"].max(initial=0)), CLASSIC_BYTES)
        shape = (len(rules), self._size, 1, 8)
        weights = rules["weight"][:, : 8 * self._size].reshape(shape) * _BITS_OF_BYTE
        guards = rules["guard"][:, : 8 * self._size].reshape(shape) * _BITS_OF_BYTE
        self._sums = weights.sum(axis=3).astype(np.uint8)  # (rules, bytes, 256)
        self._xors = np.bitwise_xor.reduce(guards << 8 | weights, axis=3)  # guard, then checksum
        self._additive, self._constant = rules["additive"] > 0, rules["constant"].copy()
        self._mask = (1 << rules["width"].astype(np.int64)) - 1
        self._guard_value = rules["guard_value"].copy()

    def evaluate(self, data: Array, rule: Array) -> tuple[Array, Array]:
        """For each payload, the checksum that its rule gives, and whether the rule applies."""
        data = data[:, : self._size]
        index = (rule[:, None] * self._size + np.arange(data.shape[1])) * 256 + data
        xor = np.bitwise_xor.reduce(self._xors.take(index), axis=1)
        total = self._sums.take(index).sum(axis=1, dtype=np.int64)
        constant = self._constant[rule]
        due = np.where(self._additive[rule], total + constant, xor ^ constant) & self._mask[rule]
        return due, xor >> 8 == self._guard_value[rule]
