"""Many IDs that training never saw, as from a fuzzer. A few quiet ones only get a notice."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from firmware_py.can.pace import Pace
from firmware_py.can.streams import Streams
from firmware_py.checks.base import (
    FOREIGN,
    NOTICE,
    STATE_HOLD_US,
    Check,
    Evidence,
    Flags,
    Role,
    Rule,
    ends_with_bus,
    flag_bus,
    flag_frames,
)
from firmware_py.frames import US, Array, format_id
from firmware_py.model.profile import Profile
from firmware_py.preprocess.conditions import Cause
from firmware_py.preprocess.traffic import Traffic

MEMORY_US = 3600 * US  # an ID unheard for this long gets a notice again
BURST_US = US
TRICKLE_US = 60 * US  # a patient fuzzer: TRICKLE_FACTOR times the burst, in this long
TRICKLE_FACTOR = 3
UNSCHEDULED_US = 12 * US  # no schedule is this slow, so an ID that comes back after it is new
STRAY_GAP_US = 250_000  # a fuzzer that has used up the 11-bit IDs still repeats each one rarely
STRAYS = 40

BURST = Rule("high", sign="so many new IDs at once", yields_to=FOREIGN)
AT_WAKING = replace(BURST, yields_to=FOREIGN | Cause.START_UP)  # ECUs greet on IDs of their own
STILL_FUZZING = Rule("high", sign="fuzzing that goes on", role=Role.SUSTAINS)
NEW_ID = Rule(
    NOTICE,
    sign="a new ID",
    hold_us=STATE_HOLD_US,
    yields_to=Cause.WRONG_BUS,
    role=Role.SYMPTOM,
    reason="new_id",
)


class UnknownIds(Check):
    name = "unknown_ids"
    protects = "bus"
    notices = ("new_id",)
    long_memory = True
    # One row, about the whole bus: this many new IDs within BURST_US are too many.
    layout = np.dtype([("can_id", "<u4"), ("burst", "<u4")])

    @classmethod
    def is_sound(cls, rows: Array) -> bool:
        return ends_with_bus(rows, "burst")

    def __init__(self, profile: Profile) -> None:
        burst = int(profile.tables[self.name]["burst"][0])
        many = TRICKLE_FACTOR * burst
        # Each counts the frames whose ID was unheard for some time, and allows so many in a span.
        self._tests = [
            (BURST, UNSCHEDULED_US, Pace(burst - 1), BURST_US),
            (BURST, 2 * BURST_US, Pace(many - 1), BURST_US),
            (STILL_FUZZING, STRAY_GAP_US, Pace(STRAYS), BURST_US),
            (BURST, TRICKLE_US, Pace(many - 1), TRICKLE_US),
        ]
        self._new_ids, self._at_waking = Pace(burst), Pace(many - 1)
        self._announces_sessions = "diagnostics" not in profile.checks  # which has its own notice

    def flag(self, traffic: Traffic) -> Iterator[Flags]:
        unknown, gap_us = traffic.unknown, traffic.unknown_gap_us
        if unknown is None:
            return
        awake, plain = traffic.awake[unknown.position], ~traffic.in_session[unknown.position]
        if len(early := np.sort(unknown.position[plain & ~awake & (gap_us > STRAY_GAP_US)])):
            span_us = self._at_waking.spans(traffic.frames.t_us[early])
            yield from _too_many(AT_WAKING, traffic, early, span_us, self._at_waking, BURST_US)
        counted = awake & plain
        if (counted & (gap_us > STRAY_GAP_US)).any():
            yield from self._count(traffic, unknown.position[counted], gap_us[counted])
        new = (gap_us > MEMORY_US) & unknown.frames.is_data
        yield from self._announce(unknown, new & (plain | self._announces_sessions))

    def _count(self, traffic: Traffic, position: Array, gap_us: Array) -> Iterator[Flags]:
        order = position.argsort()
        position, gap_us, unflagged = position[order], gap_us[order], np.ones(len(order), bool)
        for rule, unheard_us, pace, limit_us in self._tests:
            # A burst is no part of a trickle, or for a minute one more new ID would be too many.
            rows = ((gap_us > unheard_us) & (unflagged | (limit_us == BURST_US))).nonzero()[0]
            span_us = pace.spans(traffic.frames.t_us[position[rows]])
            new = (span_us <= limit_us) & unflagged[rows]  # one flag for a frame is enough
            unflagged[rows[new]] = False
            yield from _too_many(rule, traffic, position[rows[new]], span_us[new], pace, limit_us)

    def _announce(self, unknown: Streams, new: Array) -> Iterator[Flags]:
        rows = new.nonzero()[0]
        rows = rows[unknown.position[rows].argsort()]
        few = np.zeros(len(unknown), bool)
        few[rows] = self._new_ids.spans(unknown.frames.t_us[rows]) > TRICKLE_US

        def evidence(row: int) -> Evidence:
            name = format_id(int(unknown.frames.can_id[row]))
            return Evidence(f"ID {name} was not in the training data")

        return flag_frames(NEW_ID, unknown, few, evidence)


def _too_many(
    rule: Rule, traffic: Traffic, position: Array, span_us: Array, pace: Pace, limit_us: int
) -> Iterator[Flags]:
    def evidence(row: int) -> Evidence:
        count, latest = pace.count + 1, format_id(int(traffic.frames.can_id[position[row]]))
        text = f"{count} unknown IDs in {span_us[row] / US:.2f} s (last {latest}), expected none"
        return Evidence(text, count, 0)

    return flag_bus(rule, position, span_us <= limit_us, evidence)
