"""The second sign of a takeover: a calm byte jumps, in the very frame at which the phase moves."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from firmware_py.checks.base import Evidence, Flags, flag_one, payload, weak_sign
from firmware_py.checks.timing.model import timing_rows
from firmware_py.checks.timing.phases import ONE_GAP
from firmware_py.frames import CLASSIC_BYTES, Array
from firmware_py.model.profile import Profile
from firmware_py.model.timing import Feature, limits
from firmware_py.preprocess.traffic import Traffic

JUMPED = weak_sign("a value that jumps")

CALM_FRAMES = 16  # one round of a counter
MIN_JUMP, JUMP_FACTOR = 4, 3  # times any of the byte's steps in those
OFF_SCHEDULE = 0.3  # of the ID's limit: by this much, the phase must move at that very frame
AFTER_FRAMES, BEFORE_FRAMES = 3, 5  # whose phases are compared, around a jump
MIN_EVENT_PERIOD_US = 25_000  # a faster ID has nothing to gain from being sent on a change


class Jumps:
    """A switch flips one bit, and a restart gives zero or "not available": those are no jumps."""

    def __init__(self, profile: Profile, armed: Array) -> None:
        rows = timing_rows(profile)
        self._period_us, limit_ms = rows["period_us"], limits(rows)[:, Feature.PHASE_STEP_MS]
        self._off_us = np.where(armed, OFF_SCHEDULE * 1000 * limit_ms, np.inf)
        self._steady = np.ascontiguousarray(rows["steady_bits"])[:, None].view(np.uint8)
        self._payloads = np.zeros((len(rows), CALM_FRAMES + AFTER_FRAMES, CLASSIC_BYTES), np.uint8)

    def flag(self, traffic: Traffic) -> Iterator[Flags]:
        known = traffic.known
        history = known.history(known.frames.data[:, :CLASSIC_BYTES], self._payloads)
        if not len(rows := self._after_a_move(traffic)):
            return
        data = history[rows][:, : 1 - AFTER_FRAMES]  # (rows, frames, bytes) up to the jump
        steps = np.abs(np.diff(data, axis=1).view(np.int8).astype(np.int16))  # they wrap round
        flipped, now = data[:, -1] ^ data[:, -2], data[:, -1]
        jumps = steps[:, -1] >= np.maximum(JUMP_FACTOR * steps[:, :-1].max(axis=1), MIN_JUMP)
        # A setting may be sent as it changes, which restarts the ID's timer: one event, two signs.
        period_us = self._period_us[known.slot[rows]]
        gap_us = np.diff(traffic.schedule.times_us[rows, -1 - AFTER_FRAMES : 1 - AFTER_FRAMES])
        on_change = (gap_us < period_us[:, None]) & (period_us[:, None] > MIN_EVENT_PERIOD_US)
        is_reading = self._steady[known.slot[rows]] < 0xFF
        jumps &= is_reading | ((np.bitwise_count(flipped) > 1) & ~on_change)
        jumps &= (now > 0) & (now < 0xFF)
        for n in np.flatnonzero(jumps.any(axis=1)).tolist():
            row, byte = int(rows[n]), int(jumps[n].argmax())
            before, after = data[n, -2:, byte].tolist()
            text = f"byte {byte} jumped from {before} to {after} as the phase moved"
            evidence = Evidence(text, after, before, payload=payload(known, row))
            yield flag_one(
                JUMPED, int(known.position[row]), int(known.frames.can_id[row]), evidence
            )

    def _after_a_move(self, traffic: Traffic) -> Array:
        """The rows whose latest frames are all later than most of those before, or all earlier."""
        known, count = traffic.known, AFTER_FRAMES + BEFORE_FRAMES
        period_us, off_us = known.each(self._period_us), known.each(self._off_us)
        times_us = traffic.schedule.times_us[:, -count:]
        gap_us = times_us[:, BEFORE_FRAMES] - times_us[:, BEFORE_FRAMES - 1]
        settled = traffic.schedule.number > CALM_FRAMES + AFTER_FRAMES
        off = (np.abs(gap_us - period_us) >= off_us) & (gap_us < ONE_GAP * period_us)
        rows = np.flatnonzero(off & settled)
        late_us = times_us[rows] - times_us[rows, :1] - np.arange(count) * period_us[rows, None]
        usual_us = np.sort(late_us[:, :BEFORE_FRAMES], axis=1)[:, BEFORE_FRAMES // 2, None]
        moved_us = late_us[:, BEFORE_FRAMES:] - usual_us
        found: Array = rows[np.maximum(moved_us.min(axis=1), -moved_us.max(axis=1)) >= off_us[rows]]
        return found
