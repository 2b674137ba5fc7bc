"""Many IDs that training never saw, as from a fuzzer. A few quiet ones only get a notice."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from firmware_py.can.pace import Pace
from firmware_py.can.streams import Streams
from firmware_py.can.transport import is_session
from firmware_py.checks.base import NOTICE, Check, Evidence, Flags, Policy, flag_bus, flag_frames
from firmware_py.frames import US, Array, format_id
from firmware_py.model.profile import Profile
from firmware_py.preprocess.traffic import Traffic

MEMORY_US = 3600 * US  # an ID unheard for this long is new again
BURST_US = US
TRICKLE_US = 60 * US  # a patient fuzzer: TRICKLE_FACTOR times the burst, in this long
TRICKLE_FACTOR = 3
STRAY_GAP_US = 250_000  # a fuzzer that has used up the 11-bit IDs still repeats each one rarely
STRAYS = 40

BURST = Policy("high")
STILL_FUZZING = Policy("high", sustains_only=True)
NEW_ID = Policy(NOTICE, deferred=True, repeats_in_flood=None)


class UnknownIds(Check):
    name = "unknown_ids"
    # One row, about the whole bus: this many new IDs within BURST_US are too many.
    layout = np.dtype([("can_id", "<u4"), ("burst", "<u4")])

    def __init__(self, profile: Profile) -> None:
        burst = int(profile.tables[self.name]["burst"][0])
        self._burst, self._trickle = Pace(burst - 1), Pace(TRICKLE_FACTOR * burst - 1)
        self._strays, self._new_ids = Pace(STRAYS), Pace(burst)

    def flag(self, traffic: Traffic) -> Iterator[Flags]:
        unknown = traffic.unknown
        if unknown is None:
            return
        new = (traffic.unknown_gap_us > MEMORY_US) & unknown.frames.is_data
        counted = ~is_session(unknown.frames.can_id, False) & traffic.awake[unknown.position]
        stray = counted & (traffic.unknown_gap_us > STRAY_GAP_US)
        position = np.sort(unknown.position[new & counted])
        span_us = self._burst.spans(traffic.frames.t_us[position])
        yield from _too_many(BURST, traffic, position, span_us, self._burst, BURST_US)
        for policy, rest, pace, limit_us in (
            (BURST, position[span_us > BURST_US], self._trickle, TRICKLE_US),
            (STILL_FUZZING, np.sort(unknown.position[stray]), self._strays, BURST_US),
        ):
            span_us = pace.spans(traffic.frames.t_us[rest])
            yield from _too_many(policy, traffic, rest, span_us, pace, limit_us)
        yield from self._announce(unknown, new)

    def _announce(self, unknown: Streams, new: Array) -> Iterator[Flags]:
        rows = new.nonzero()[0]
        rows = rows[unknown.position[rows].argsort()]
        few = np.zeros(len(unknown), bool)
        few[rows] = self._new_ids.spans(unknown.frames.t_us[rows]) > TRICKLE_US

        def evidence(row: int) -> Evidence:
            can_id = unknown.frames.can_id[row : row + 1]
            kind = "diagnostic or transport ID" if is_session(can_id, False)[0] else "ID"
            return Evidence(f"{kind} {format_id(int(can_id[0]))} was not in the training data")

        return flag_frames(NEW_ID, unknown, few, evidence)


def _too_many(
    policy: Policy, traffic: Traffic, position: Array, span_us: Array, pace: Pace, limit_us: int
) -> Iterator[Flags]:
    def evidence(row: int) -> Evidence:
        count, latest = pace.count + 1, format_id(int(traffic.frames.can_id[position[row]]))
        text = f"{count} unknown IDs in {span_us[row] / US:.2f} s (last {latest}), expected none"
        return Evidence(text, count, 0)

    return flag_bus(policy, position, span_us <= limit_us, evidence)
