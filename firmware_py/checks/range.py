"""A signal that is thrown out of its plausible range.

No training set shows a signal's whole range, so drifting out of it counts for nothing.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from firmware_py.can.fields import FIELD_COLUMNS, Field, FieldReader, distance
from firmware_py.checks.base import (
    BEHAVIOUR,
    STATE_HOLD_US,
    Check,
    Evidence,
    Flags,
    Rule,
    flag_frames,
    payload,
)
from firmware_py.model.profile import Profile
from firmware_py.preprocess.traffic import Traffic

MAX_SPREAD_BYTES = 3
OUT_OF_RANGE = Rule(
    "medium", repeats=5, within_us=30_000, hold_us=STATE_HOLD_US, lasting=True, yields_to=BEHAVIOUR
)


class Range(Check):
    name = "range"
    layout = np.dtype(
        [("can_id", "<u4"), *FIELD_COLUMNS, ("low", "<u4"), ("high", "<u4"), ("step", "<u4")]
    )

    def __init__(self, profile: Profile) -> None:
        self._rules, filled = profile.by_slot(self.name)
        self._reader = FieldReader(self._rules, filled)
        self._low, self._high, self._step = (
            self._rules[column].astype(np.int64) for column in ("low", "high", "step")
        )
        self._byte = np.array(
            [[min(Field.of(r).bits or [0]) // 8 for r in own] for own in self._rules]
        )
        self._values = np.full(filled.shape, -1)
        self._thrown = np.zeros(filled.shape, bool)

    def flag(self, traffic: Traffic) -> Iterator[Flags]:
        known, slot = traffic.known, traffic.known.slot
        value = self._reader.read(traffic.views, slot, known.frames.length)
        before = known.previous(value, self._values)
        low, high = known.each(self._low), known.each(self._high)
        outside = ((value < low) | (value > high)) & (value >= 0) & traffic.settled[:, None]
        if not outside.any():
            self._thrown[slot] = False
            return
        leapt = distance(value, before, known.each(self._reader.modulus)) > known.each(self._step)
        leapt &= (before >= low) & (before <= high) & traffic.unbroken[:, None]
        # A payload of all ones is how an ECU says that it has nothing to report.
        outside &= ((known.frames.data == 0xFF).sum(axis=1) < known.frames.length)[:, None]
        # So are several separate signals that all leave at once.
        byte = known.each(self._byte)
        spread = np.where(outside, byte, 0).max(axis=1) - np.where(outside, byte, 64).min(axis=1)
        outside &= (spread < MAX_SPREAD_BYTES)[:, None]
        thrown = known.held(outside, leapt | ~outside, self._thrown)

        def evidence(row: int, column: int) -> Evidence:
            field, at = Field.of(self._rules[slot[row], column]), (row, column)
            usual = f"{low[at]} to {high[at]}"
            if (low[at], high[at]) == (0, field.ones - 1):
                usual = f"steps of at most {self._step[slot[row], column]}"
            text = f"{field} leapt to {value[at]} and stayed there, expected {usual}"
            bound = high[at] if value[at] > high[at] else low[at]
            return Evidence(text, int(value[at]), int(bound), field, payload(known, row))

        yield from flag_frames(OUT_OF_RANGE, known, thrown, evidence)
