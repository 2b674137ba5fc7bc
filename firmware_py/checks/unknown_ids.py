"""Many IDs that training never saw, as from a fuzzer. A few quiet ones only get a notice."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from firmware_py.checks.base import NOTICE, Check, Evidence, Flags, Policy, flag_bus, flag_frames
from firmware_py.frames import US, Array, format_id
from firmware_py.pace import Pace
from firmware_py.profile import Profile
from firmware_py.streams import Streams
from firmware_py.traffic import Traffic
from firmware_py.transport import is_session

MEMORY_US = 3600 * US  # an ID unheard for this long is new again
BURST_US = US
TRICKLE_US = 60 * US  # a patient fuzzer: TRICKLE_FACTOR times the burst, in this long
TRICKLE_FACTOR = 3
STRAY_GAP_US = 250_000  # a fuzzer that has used up the 11-bit IDs still repeats each one rarely
STRAYS = 40

BURST = Policy("high")
STILL_FUZZING = Policy("high", sustains_only=True)
NEWCOMER = Policy(NOTICE, circumstantial=True, repeats_in_storm=None)


class UnknownIds(Check):
    name = "unknown_ids"
    # One row, about the whole bus: this many new IDs within BURST_US are too many.
    layout = np.dtype([("can_id", "<u4"), ("burst", "<u4")])

    def __init__(self, profile: Profile) -> None:
        burst = int(profile.tables[self.name]["burst"][0])
        self._burst, self._trickle = Pace(burst - 1), Pace(TRICKLE_FACTOR * burst - 1)
        self._strays, self._newcomers = Pace(STRAYS), Pace(burst)

    def flag(self, traffic: Traffic) -> Iterator[Flags]:
        guests = traffic.guests
        if guests is None:
            return
        new = (traffic.guest_gap_us > MEMORY_US) & guests.frames.is_data
        counted = ~is_session(guests.frames.can_id, False) & traffic.awake[guests.position]
        stray = counted & (traffic.guest_gap_us > STRAY_GAP_US)
        position = np.sort(guests.position[new & counted])
        span_us = self._burst.spans(traffic.frames.t_us[position])
        yield from _crowds(BURST, traffic, position, span_us, self._burst, BURST_US)
        for policy, rest, pace, limit_us in (
            (BURST, position[span_us > BURST_US], self._trickle, TRICKLE_US),
            (STILL_FUZZING, np.sort(guests.position[stray]), self._strays, BURST_US),
        ):
            span_us = pace.spans(traffic.frames.t_us[rest])
            yield from _crowds(policy, traffic, rest, span_us, pace, limit_us)
        yield from self._greet(guests, new)

    def _greet(self, guests: Streams, new: Array) -> Iterator[Flags]:
        rows = new.nonzero()[0]
        rows = rows[guests.position[rows].argsort()]
        few = np.zeros(len(guests), bool)
        few[rows] = self._newcomers.spans(guests.frames.t_us[rows]) > TRICKLE_US

        def evidence(row: int) -> Evidence:
            can_id = guests.frames.can_id[row : row + 1]
            kind = "diagnostic or transport ID" if is_session(can_id, False)[0] else "ID"
            return Evidence(f"{kind} {format_id(int(can_id[0]))} was not in the training data")

        return flag_frames(NEWCOMER, guests, few, evidence)


def _crowds(
    policy: Policy, traffic: Traffic, position: Array, span_us: Array, pace: Pace, limit_us: int
) -> Iterator[Flags]:
    def evidence(row: int) -> Evidence:
        count, latest = pace.count + 1, format_id(int(traffic.frames.can_id[position[row]]))
        text = f"{count} unknown IDs in {span_us[row] / US:.2f} s (last {latest}), expected none"
        return Evidence(text, count, 0)

    return flag_bus(policy, position, span_us <= limit_us, evidence)
