"""A few quick copies of a payload that the ID's own sender then contradicts: a forged command.

A message that is sent on an event comes in a burst too, but its new value stays.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from firmware_py.can.streams import Streams
from firmware_py.checks.base import TIMING, Check, Evidence, Flags, Harmless, Rule, flag_frames, ms
from firmware_py.checks.timing.features import MAX_SPACING_US
from firmware_py.frames import Array
from firmware_py.model.profile import Profile
from firmware_py.preprocess.schedules import DEPTH, LAGS, ON_SCHEDULE
from firmware_py.preprocess.traffic import Traffic

MIN_COPIES = 3  # one odd frame is never an alert, nor is one that was sent twice
SLACK_FRAMES = 1.0  # the frame that contradicts the copies may itself be late
EARLY_FRAMES = 0.2  # or a little early

FORGED = Rule(
    "high",
    sign="extra frames that the ID's sender contradicts",
    harmless=Harmless.STATE | Harmless.RESCHEDULE,
    provable=True,
    yields_to=TIMING,
    reach_frames=int(LAGS[-1]),
)


class Burst(Check):
    name = "burst"
    needs = "a period of 125 ms or less, kept for 40 frames"
    protects = "timing"
    provable = True
    limit = "limit"
    layout = np.dtype([("can_id", "<u4"), ("limit", "<f4")])  # a surplus, as in `rate`

    def __init__(self, profile: Profile) -> None:
        rules, armed = profile.one_by_slot(self.name)
        self._limit = np.where(armed, rules["limit"], np.inf)
        self._period_us = np.maximum(profile.ids["period_us"], 1).astype(np.int64)
        self._slack_us = profile.ids["jitter_us"] + ON_SCHEDULE * self._period_us
        self._hashes = np.zeros((len(armed), DEPTH), np.uint64)

    def flag(self, traffic: Traffic) -> Iterator[Flags]:
        known, ahead = traffic.known, traffic.schedule.ahead
        history = known.history(traffic.hashes, self._hashes)
        forged = (ahead >= known.each(self._limit)) & (traffic.schedule.number > DEPTH)
        if not forged.any():
            return
        hashes, times_us = history[:], traffic.schedule.times_us[:]  # (frames, DEPTH + 1)
        forged &= hashes[:, -1] != hashes[:, -2]
        copies = hashes == hashes[:, -2:-1]
        count, spacing_us = _spacing(times_us, copies, ahead)
        forged &= (count >= MIN_COPIES) & (spacing_us <= MAX_SPACING_US)
        forged &= self._is_on_schedule(known, times_us, copies)
        forged &= count <= ahead + SLACK_FRAMES  # so at most one copy was a scheduled frame

        def evidence(row: int) -> Evidence:
            copied, spacing = int(count[row]), ms(spacing_us[row])
            text = f"{copied} extra frames, {spacing} ms apart, that the next frame contradicts"
            return Evidence(f"{text}; expected none", copied, 0)

        yield from flag_frames(FORGED, known, forged, evidence)

    def _is_on_schedule(self, known: Streams, times_us: Array, copies: Array) -> Array:
        """The true sender's frame comes whole periods after its last one before the copies. The
        last frame of an event, with a reading that has moved on, does not.
        """
        before_us = times_us[known.rows, np.maximum(copies.argmax(axis=1) - 1, 0)]
        period_us = known.each(self._period_us)
        late_us = (times_us[:, -1] - before_us) % period_us
        kept: Array = np.minimum(late_us, period_us - late_us) <= known.each(self._slack_us)
        return kept


def _spacing(times_us: Array, copies: Array, ahead: Array) -> tuple[Array, Array]:
    """How many copies each row has, and the mean spacing of those that are extra frames. The last
    is the frame before.
    """
    count = copies.sum(axis=1)
    extra = np.minimum(count, np.ceil(ahead - EARLY_FRAMES))
    first_us = times_us[np.arange(len(copies)), copies.argmax(axis=1)]
    return count, (times_us[:, -2] - first_us) / np.maximum(extra - 1, 1)
