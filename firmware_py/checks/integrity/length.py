"""A frame of a length that its ID never had."""

from __future__ import annotations

import numpy as np

from firmware_py.can.streams import Streams
from firmware_py.checks.base import (
    Evidence,
    FrameCheck,
    Harmless,
    Rule,
    payload,
)
from firmware_py.frames import FD_BYTES, US, Array, FrameBatch
from firmware_py.model.profile import Profile

WRONG_LENGTH = Rule(
    "high",
    repeats=3,
    within_us=3 * US,
    sign="a new length",
    harmless=Harmless.MODE | Harmless.DAMAGE | Harmless.RESCHEDULE,
)


class Length(FrameCheck):
    name = "length"
    rule = WRONG_LENGTH
    needs = "a schedule, and one or two lengths"
    layout = np.dtype([("can_id", "<u4"), ("length", "<u4")])  # a row for each length seen

    @classmethod
    def is_sound(cls, rows: Array) -> bool:
        return bool((rows["length"] <= FD_BYTES).all())

    def __init__(self, profile: Profile) -> None:
        rules, filled = profile.by_slot(self.name)
        self._unseen = np.zeros((len(rules), 256), bool)
        self._unseen[filled[:, 0]] = True
        self._unseen[filled.nonzero()[0], rules["length"][filled]] = False

    def malformed(self, frames: FrameBatch, slot: Array) -> Array:
        unseen: Array = self._unseen[slot, frames.length]
        return unseen

    def evidence(self, known: Streams, row: int) -> Evidence:
        seen = (~self._unseen[known.slot[row]]).nonzero()[0].tolist()
        length = int(known.frames.length[row])
        text = f"length {length}, expected {' or '.join(map(str, seen))}"
        return Evidence(text, length, seen[0], payload=payload(known, row))
