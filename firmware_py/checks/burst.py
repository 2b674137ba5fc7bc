"""A few quick copies of a payload that the ID's own sender then contradicts: a forged command.

A message that is sent on an event comes in a burst too, but its new value stays.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from firmware_py.checks.base import TIMING, Check, Evidence, Flags, Rule, flag_frames, ms
from firmware_py.frames import Array
from firmware_py.model.profile import Profile
from firmware_py.preprocess.schedules import DEPTH, LAGS
from firmware_py.preprocess.senders import MAX_SPACING_US
from firmware_py.preprocess.traffic import Traffic

MIN_COPIES = 3  # one odd frame is never an alert, nor is one that was sent twice
SLACK_FRAMES = 1.0  # the frame that contradicts the copies may itself be late

FORGED = Rule("high", yields_to=TIMING, reach_frames=int(LAGS[-1]))


class Burst(Check):
    name = "burst"
    layout = np.dtype([("can_id", "<u4"), ("limit", "<f4")])  # a surplus, as in `rate`

    def __init__(self, profile: Profile) -> None:
        rules, armed = profile.one_by_slot(self.name)
        self._limit = np.where(armed, rules["limit"], np.inf)
        self._hashes = np.zeros((len(armed), DEPTH), np.uint64)

    def least_surplus(self) -> Array:
        return self._limit

    def flag(self, traffic: Traffic) -> Iterator[Flags]:
        known, ahead = traffic.known, traffic.schedule.ahead
        history = known.history(traffic.hashes, self._hashes)
        forged = ahead >= known.each(self._limit)
        if not forged.any():
            return
        hashes, times_us = history[:], traffic.schedule.times_us[:]  # (frames, DEPTH + 1)
        forged &= hashes[:, -1] != hashes[:, -2]
        copies = hashes == hashes[:, -2:-1]
        count, spacing_us = _spacing(times_us, copies)
        forged &= (count >= MIN_COPIES) & (spacing_us <= MAX_SPACING_US)
        forged &= count <= ahead + SLACK_FRAMES  # so none of the copies was a scheduled frame

        def evidence(row: int) -> Evidence:
            copied, spacing = int(count[row]), ms(spacing_us[row])
            text = f"{copied} extra frames, {spacing} ms apart, that the next frame contradicts"
            return Evidence(f"{text}; expected none", copied, 0)

        yield from flag_frames(FORGED, known, forged, evidence)


def _spacing(times_us: Array, copies: Array) -> tuple[Array, Array]:
    """How many copies each row has, and their mean spacing. The last is the frame before."""
    count = copies.sum(axis=1)
    first_us = times_us[np.arange(len(copies)), copies.argmax(axis=1)]
    return count, (times_us[:, -2] - first_us) / np.maximum(count - 1, 1)
