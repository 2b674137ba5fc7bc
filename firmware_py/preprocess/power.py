"""Recognizes key-on and key-off: a good part of the scheduled IDs start or stop together."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from firmware_py.frames import Array
from firmware_py.preprocess.traffic import Traffic

FAST_PERIOD_US = 250_000  # slower IDs are missed too late to tell when something happened
LOOK_BACK_POLLS = 20
MIN_IDS = 3
MIN_SHARE = 0.2  # fewer could be one ECU, silenced by an attacker


def fast_ids(ids: Array) -> Array:
    """Which of the trained IDs keep a schedule fast enough to show the vehicle's state."""
    fast: Array = (ids["period_us"] > 0) & (ids["period_us"] <= FAST_PERIOD_US)
    return fast


class Change(NamedTuple):
    position: int
    started: int
    stopped: int
    fully_on: bool


class PowerWatch:
    def __init__(self, ids: Array) -> None:
        self._fast = fast_ids(ids)
        self._needed = max(MIN_IDS, MIN_SHARE * self._fast.sum())
        self._past = np.zeros((LOOK_BACK_POLLS, self._fast.sum()), bool)

    def changes(self, traffic: Traffic) -> list[Change]:
        """One for each poll that finds a change under way."""
        if not len(traffic.polls):
            return []
        polls = np.concatenate([self._past, traffic.present[:, self._fast]])
        self._past = polls[-LOOK_BACK_POLLS:]
        then, now = polls[:-LOOK_BACK_POLLS], polls[LOOK_BACK_POLLS:]
        started, stopped = (now & ~then).sum(axis=1), (then & ~now).sum(axis=1)
        changing = (started + stopped >= self._needed).nonzero()[0]
        return [
            Change(
                int(traffic.polls[n]), int(started[n]), int(stopped[n]), bool(traffic.fully_on[n])
            )
            for n in changing
        ]
