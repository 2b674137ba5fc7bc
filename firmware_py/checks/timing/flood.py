"""A flood: far more frames than this bus carries, or one unknown ID faster than any ECU sends."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from firmware_py.can.pace import Pace
from firmware_py.can.streams import NEVER, Streams
from firmware_py.can.transport import is_low_priority
from firmware_py.checks.base import (
    FOREIGN,
    Check,
    Evidence,
    Flags,
    Rule,
    ends_with_bus,
    flag_bus,
)
from firmware_py.frames import REMOTE, US, Array, format_id
from firmware_py.model.profile import Profile
from firmware_py.preprocess.conditions import Cause
from firmware_py.preprocess.traffic import Traffic
from firmware_py.preprocess.unknown_ids import UNKNOWN_SLOTS

SPAN_US = 250_000  # the bus's rate is taken over this long, which evens out batched timestamps
BURST_FRAMES = 40
BURST_RATE = 600  # frames/s of one ID; vehicles rarely go past 200, and ROAD's busiest reaches 400

_DELIVERY = Cause.BACKLOG | Cause.RETRANSMISSION
FLOOD = Rule("high", sign="a flood", yields_to=_DELIVERY | FOREIGN, reach_us=SPAN_US)
# No vehicle does this, so it counts from the first frames, and on any bus.
ONE_ID = Rule(
    "high", sign="a flood on one ID", yields_to=_DELIVERY, reach_us=US * BURST_FRAMES // BURST_RATE
)


class Flood(Check):
    name = "flood"
    protects = "bus"
    # The last row is about the whole bus: the most frames that SPAN_US may hold. The others name
    # the trained IDs that never came close to BURST_RATE.
    layout = np.dtype([("can_id", "<u4"), ("most_frames", "<u4"), ("usual_rate", "<u4")])

    @classmethod
    def is_sound(cls, rows: Array) -> bool:
        return ends_with_bus(rows, "most_frames")

    def __init__(self, profile: Profile) -> None:
        rules = profile.tables[self.name]
        self._pace = Pace(int(rules["most_frames"][-1]))
        self._usual_rate = int(rules["usual_rate"][-1])
        self._armed = np.isin(profile.ids["can_id"], rules["can_id"])
        self._known, self._unknown = _Bursts(len(self._armed)), _Bursts(UNKNOWN_SLOTS)

    def flag(self, traffic: Traffic) -> Iterator[Flags]:
        # A session is as fast as it likes, if it cannot starve others. Its own checks watch it.
        exempt = traffic.in_session
        exempt = exempt & is_low_priority(traffic.frames.can_id) if exempt.any() else exempt
        if (unknown := traffic.unknown) is not None:
            counted = (traffic.unknown_gap_us < US) & ~exempt[unknown.position]
            yield from self._unknown.flag(unknown, counted)
        yield from self._known.flag(traffic.known, self._armed[traffic.known.slot])
        yield from self._load(traffic, (~exempt).nonzero()[0], self._pace)

    def _load(self, traffic: Traffic, position: Array, pace: Pace) -> Iterator[Flags]:
        span_us = pace.spans(traffic.frames.t_us[position])

        def evidence(row: int) -> Evidence:
            rate, usual = round(US * pace.count / max(int(span_us[row]), 1)), self._usual_rate
            return Evidence(f"the bus carries {rate} frames/s, expected {usual}", rate, usual)

        return flag_bus(FLOOD, position, span_us < SPAN_US, evidence)


class _Bursts:
    """Finds single IDs that send BURST_FRAMES at more than BURST_RATE."""

    def __init__(self, slots: int) -> None:
        self._times_us = np.full((slots, BURST_FRAMES), NEVER)
        self._run = np.zeros(slots, np.int64)

    def flag(self, streams: Streams, counted: Array) -> Iterator[Flags]:
        can_id, t_us = streams.frames.can_id, streams.frames.t_us
        span_us = t_us - streams.history(t_us, self._times_us)[:, 0]
        whole = streams.run(counted, self._run) >= BURST_FRAMES

        def evidence(row: int) -> Evidence:
            rate = round(US * BURST_FRAMES / max(int(span_us[row]), 1))
            kind = "remote frames on " * bool(can_id[row] & REMOTE)
            name = kind + format_id(int(can_id[row]))
            text = f"{name} at {rate} frames/s, expected under {BURST_RATE}"
            return Evidence(text, rate, BURST_RATE)

        fast = whole & (span_us < US * BURST_FRAMES / BURST_RATE)
        return flag_bus(ONE_ID, streams.position, fast, evidence)
