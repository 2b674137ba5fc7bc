"""A checksum that does not match its payload.

Sums, XORs and CRCs are all linear in the payload's bits, so a rule gives each bit a weight. It is
applied only to payloads of the kind that training showed: `guard` hashes every other linear
relation that held there, such as a bit that never changed and whose weight is therefore unknown.
"""

from __future__ import annotations

import numpy as np

from firmware_py.can.fields import FIELD_COLUMNS, Field
from firmware_py.can.streams import Streams
from firmware_py.checks.base import (
    ANY_BEHAVIOUR,
    Evidence,
    FrameCheck,
    Rule,
    payload,
)
from firmware_py.frames import CLASSIC_BYTES, FD_BYTES, US, Array, FrameBatch
from firmware_py.model.profile import Profile

BITS = 8 * FD_BYTES
MISMATCH = Rule(
    "high",
    repeats=3,
    within_us=3 * US,
    sign="a wrong checksum",
    harmless=ANY_BEHAVIOUR,
    provable=True,
)

_BITS_OF_BYTE = (np.arange(256)[:, None] >> np.arange(8) & 1).astype(np.uint32)  # (256, 8)


class Checksum(FrameCheck):
    name = "checksum"
    rule = MISMATCH
    needs = "a checksum, and enough different payloads to solve it from"
    protects = "payload"
    provable = True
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
        self._length = self._rules["length"].copy()

    def malformed(self, frames: FrameBatch, slot: Array) -> Array:
        wrong = self._armed.take(slot)
        if len(rows := wrong.nonzero()[0]):
            rule = self._rule_of.take(slot.take(rows))
            due, applies, found = self._formulas.read(frames.data.take(rows, axis=0), rule)
            applies &= frames.length.take(rows) == self._length.take(rule)
            wrong[rows] = applies & (found != due)
        return wrong

    def evidence(self, known: Streams, row: int) -> Evidence:
        rule = self._rule_of[known.slot[[row]]]
        due, _, found = (int(own[0]) for own in self._formulas.read(known.frames.data[[row]], rule))
        field = Field.of(self._rules[rule[0]])
        text = f"the checksum in {field} is 0x{found:02X}, expected 0x{due:02X}"
        return Evidence(text, found, due, field, payload(known, row))


class Formulas:
    """Checksum rules as look-up tables, one entry for each value of each byte."""

    def __init__(self, rules: Array) -> None:
        self._size = max(int(rules["length"].max(initial=0)), CLASSIC_BYTES)
        shape = (len(rules), self._size, 1, 8)
        weights = rules["weight"][:, : 8 * self._size].reshape(shape) * _BITS_OF_BYTE
        guards = rules["guard"][:, : 8 * self._size].reshape(shape) * _BITS_OF_BYTE
        additive = (rules["additive"] > 0)[:, None, None]
        own = np.zeros((len(rules), BITS), np.uint32)
        for places, rule in zip(own, rules, strict=True):
            bits = Field.of(rule).bits[:8]
            places[bits] = 1 << np.arange(len(bits))
        found = own[:, : 8 * self._size].reshape(shape) * _BITS_OF_BYTE
        sums, xors = weights.sum(axis=3), np.bitwise_xor.reduce(weights, axis=3)
        sums[:, 0] += rules["constant"][:, None]  # the first byte's entries carry the constants
        xors[:, 0] ^= rules["constant"][:, None]
        # Both are (rules, bytes, 256). A rule's weights are in one of them only.
        self._sums = (sums * additive).astype(np.uint32)
        self._xors = np.bitwise_xor.reduce(found << 24 | guards << 8, axis=3) | xors * ~additive
        self._xors[:, 0] ^= rules["guard_value"].astype(np.uint32)[:, None] << 8
        self._mask = ((1 << rules["width"].astype(np.int64)) - 1 & 0xFF).astype(np.uint32)
        self._offsets = 256 * (np.arange(self._size)[:, None] + self._size * np.arange(len(rules)))

    def evaluate(self, data: Array, rule: Array) -> tuple[Array, Array]:
        """For each payload, the checksum that its rule gives, and whether the rule applies."""
        return self.read(data, rule)[:2]

    def read(self, data: Array, rule: Array) -> tuple[Array, Array, Array]:
        """As `evaluate`, and then the checksum that the payload has."""
        by_byte = data.T[: self._size]
        index = self._offsets[: len(by_byte)].take(rule, axis=1) + by_byte
        xor = np.bitwise_xor.reduce(self._xors.take(index))
        due = xor ^ np.add.reduce(self._sums.take(index), dtype=np.uint32)
        return due & self._mask.take(rule), xor & 0xFF_FF00 == 0, xor >> 24
