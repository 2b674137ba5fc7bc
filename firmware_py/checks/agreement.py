"""A bit or signal that parts from its copies on other IDs.

A disagreement alone does not say who is lying, or that anyone is. The blame falls on a field that
stepped away from all its references, or that stood still while they moved on.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from firmware_py.can.fields import FIELD_COLUMNS, Field, payload_views
from firmware_py.can.streams import find_slots
from firmware_py.checks.base import (
    BEHAVIOUR,
    STATE_HOLD_US,
    Check,
    Evidence,
    Flags,
    Rule,
)
from firmware_py.frames import Array, fit_width, format_id, payload_width
from firmware_py.model.profile import Profile
from firmware_py.preprocess.traffic import Traffic

STUCK_POLLS = 5
STEP_FACTOR = 4  # times the reference's step, and the field's own step before
# The hold is doubled, because a filtered copy takes seconds to follow a step.
DISAGREES = Rule(
    "medium",
    repeats=5,
    within_us=150_000,
    hold_us=2 * STATE_HOLD_US,
    lasting=True,
    yields_to=BEHAVIOUR,
)


class Snapshots:
    """Every trained ID's latest payload at each poll."""

    def __init__(self, slots: int, width: int) -> None:
        self._width = width
        self._payloads = np.zeros((slots, width), np.uint8)
        self._lengths = np.zeros(slots, np.int16)

    def __call__(self, traffic: Traffic) -> tuple[Array, Array]:
        """(polls, slots, width) payloads, and their lengths: -1 for an absent or waking ID."""
        known = traffic.known
        data = fit_width(known.frames.data, self._width)
        length = np.where(traffic.settled, known.frames.length, np.int16(-1))
        lengths = known.latest(length, self._lengths, traffic.polls)
        payloads = known.latest(data, self._payloads, traffic.polls)
        return payloads, np.where(traffic.present, lengths, -1)


class Agreement(Check):
    name = "agreement"
    # A row is one copy of a field: field = gain * reference + offset, within the tolerance.
    layout = np.dtype(
        [
            ("can_id", "<u4"),
            *FIELD_COLUMNS,
            # numpy's titles keep the columns' released names.
            (("witness_id", "reference_id"), "<u4"),
            *[((f"witness_{name}", f"reference_{name}"), kind) for name, kind in FIELD_COLUMNS],
            ("gain", "<f8"),
            ("offset", "<f8"),
            ("tolerance", "<f8"),
        ]
    )

    def __init__(self, profile: Profile) -> None:
        self._rules = rules = profile.tables[self.name]
        ids = profile.ids["can_id"]
        self._slot = find_slots(ids, rules["can_id"])[0]
        self._reference_slot = find_slots(ids, rules["reference_id"])[0]
        width = payload_width(np.concatenate([rules["length"], rules["reference_length"]]))
        self._snapshots = Snapshots(len(ids), width)
        subject = rules[["can_id", "view", "shift", "width"]]
        self._starts = np.flatnonzero(np.append(True, subject[1:] != subject[:-1]))
        self._modulus = 1 << rules["width"].astype(np.int64)
        self._value, self._step, self._still = np.zeros((3, len(rules)), np.int64)
        self._due, self._due_when_moving = np.zeros((2, len(rules)))
        self._agreed, self._blamed = np.zeros((2, len(rules)), bool)

    def flag(self, traffic: Traffic) -> Iterator[Flags]:
        if not len(self._rules):
            return
        for position, payloads, lengths in zip(
            traffic.polls, *self._snapshots(traffic), strict=True
        ):
            views = payload_views(payloads)
            value, here = _read(views, lengths, self._slot, self._rules, "")
            reference, there = _read(
                views, lengths, self._reference_slot, self._rules, "reference_"
            )
            due = self._rules["gain"] * reference + self._rules["offset"]
            blamed = self._blame(value, due, here & there)
            if blamed.any():
                rows = self._starts[np.logical_and.reduceat(blamed, self._starts)]
                evidence = partial(self._evidence, rows, value, due, payloads)
                flagged_ids = self._rules["can_id"][rows]
                yield Flags(DISAGREES, np.full(len(rows), position), flagged_ids, evidence)

    def _blame(self, value: Array, due: Array, heard: Array) -> Array:
        modulus, tolerance = self._modulus, self._rules["tolerance"]
        # A value may have outgrown the bits that moved in training, so compare modulo the width.
        error = np.abs((value - due + modulus / 2) % modulus - modulus / 2)
        against = heard & (error > tolerance)
        step = np.abs(value - self._value)
        usual = np.maximum(np.abs(due - self._due), self._step)
        stepped, self._step = (step > tolerance) & (step > STEP_FACTOR * usual), step
        self._still = np.where(step == 0, self._still + 1, 0)
        self._due_when_moving = np.where(step == 0, self._due_when_moving, due)
        at_rest = (value == 0) | (value == modulus - 1)  # which a single bit always is
        left_behind = np.abs(due - self._due_when_moving) > tolerance / 2
        stuck = (self._still >= STUCK_POLLS) & left_behind & ~at_rest
        self._blamed = against & (self._agreed & (stepped | stuck) | self._blamed)
        self._value, self._due, self._agreed = value, due, heard & ~against
        blamed: Array = self._blamed
        return blamed

    def _evidence(self, rows: Array, value: Array, due: Array, payloads: Array, n: int) -> Evidence:
        row = rows[n]
        rule = self._rules[row]
        field, seen, expected = Field.of(rule), int(value[row]), round(float(due[row]))
        text = f"{field} is {seen}, expected {expected} from its copy in "
        data = bytes(payloads[self._slot[row], : rule["length"]])
        return Evidence(text + format_id(int(rule["reference_id"])), seen, expected, field, data)


def _read(
    views: Array, lengths: Array, slot: Array, rules: Array, prefix: str
) -> tuple[Array, Array]:
    mask = (1 << rules[prefix + "width"].astype(np.int64)) - 1
    values = views[slot, rules[prefix + "view"]] >> rules[prefix + "shift"] & mask
    return values, lengths[slot] == rules[prefix + "length"]
