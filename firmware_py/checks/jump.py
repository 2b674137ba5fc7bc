"""A smooth signal that leaps to another value and stays there."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from firmware_py.can.fields import FIELD_COLUMNS, Field, FieldReader, distance
from firmware_py.checks.base import (
    SEQUENCE,
    STATE_HOLD_US,
    Check,
    Evidence,
    Flags,
    Rule,
    flag_frames,
    payload,
)
from firmware_py.frames import Array
from firmware_py.model.profile import Profile
from firmware_py.preprocess.traffic import Traffic

SIDE = 4  # frames that must be calm on each side of a leap
DEPTH = 2 * SIDE - 1
CALM_FACTOR = 8  # a leap is this many times any step around it
JUMPED = Rule("medium", hold_us=STATE_HOLD_US, yields_to=SEQUENCE, reach_frames=DEPTH)


def leaps(values: Array, modulus: Array | int) -> Array:
    """The step in the middle of each DEPTH + 1 values (axis 1) if it stands alone, else 0.

    A real quantity gathers speed, and a glitch or a fuzzer's frame comes straight back.
    """
    steps = distance(values[:, 1:], values[:, :-1], modulus)
    around = np.maximum(steps[:, : SIDE - 1].max(axis=1), steps[:, SIDE:].max(axis=1))
    leap: Array = steps[:, SIDE - 1] * (steps[:, SIDE - 1] >= CALM_FACTOR * around)
    return leap


class Jump(Check):
    name = "jump"
    layout = np.dtype([("can_id", "<u4"), *FIELD_COLUMNS, ("limit", "<u4")])

    def __init__(self, profile: Profile) -> None:
        self._rules, filled = profile.by_slot(self.name)
        self._reader = FieldReader(self._rules, filled)
        self._limit = self._rules["limit"].astype(np.int64)
        self._longest_gap_us = longest_gap_us(profile.ids["period_us"], profile.ids["jitter_us"])
        self._values = np.full((len(filled), DEPTH, filled.shape[1]), -1, np.int32)
        self._whole = np.zeros(len(filled), np.int64)

    def flag(self, traffic: Traffic) -> Iterator[Flags]:
        known, slot = traffic.known, traffic.known.slot
        values = known.window(
            self._reader.read(traffic.views, slot, known.frames.length), self._values
        )  # (frames, DEPTH + 1, fields)
        on_time = traffic.gap_us <= self._longest_gap_us[slot]
        whole = known.run(on_time, self._whole) >= DEPTH
        modulus, limit = known.each(self._reader.modulus), known.each(self._limit)
        jumped = distance(values[:, SIDE], values[:, SIDE - 1], modulus) > limit
        if not jumped.any():
            return
        leap = leaps(values, modulus[:, None])
        # Signals are reset to zero and marked invalid with ones in the ordinary course of things.
        jumped &= ((values > 0) & (values < (modulus - modulus // 512 - 2)[:, None])).all(axis=1)
        jumped &= (leap > limit) & whole[:, None]

        def evidence(row: int, column: int) -> Evidence:
            field, most = Field.of(self._rules[slot[row], column]), int(limit[row, column])
            before, after = values[row, SIDE - 1 : SIDE + 1, column]
            text = f"{field} jumped from {before} to {after}, expected a step of at most {most}"
            return Evidence(text, int(leap[row, column]), most, field, payload(known, row))

        yield from flag_frames(JUMPED, known, jumped, evidence)


def longest_gap_us(period_us: Array, jitter_us: Array) -> Array:
    """Across more than one lost frame, a signal may have moved any distance."""
    longest: Array = 5 * period_us.astype(np.int64) // 2 + jitter_us
    return longest
