"""Decides whether the bundle belongs to this bus at all."""

from __future__ import annotations

import numpy as np

from firmware_py.frames import US, Array
from firmware_py.preprocess.traffic import Traffic
from firmware_py.preprocess.unknown_ids import UNKNOWN_SLOTS

TRIAL_US = 1_800_000  # shorter than the wait after waking, so the verdict precedes any alert
MIN_SHARE_AT_HOME = 0.6  # of the scheduled IDs heard, those that must be trained and on time
REGULAR_FRAMES = 4
MAX_VEHICLE_RATE = 400  # frames/s of one ID; faster is a flood
MIN_FOREIGN_IDS = 3
MIN_RIVAL_IDS = 8  # where some trained IDs keep their schedule too


class FitWatch:
    """Once the trained vehicle has been recognized it stays so, whatever an attacker sends."""

    def __init__(self, ids: Array) -> None:
        self.fits: bool | None = None
        self._period_us = ids["period_us"]
        self._expected = max(1, int(((ids["period_us"] > 0) & self._often(ids["period_us"])).sum()))
        self._ends_us: int | None = None
        # For each trained and each unknown slot: the count, sum and sum of squares of its gaps.
        self._known = np.zeros((3, len(ids)))
        self._unknown = np.zeros((3, UNKNOWN_SLOTS))

    def verdicts(self, traffic: Traffic) -> list[tuple[int, bool, str]]:
        """(position, fits, why) wherever the verdict changes."""
        found, start, t_us = [], 0, traffic.frames.t_us
        while not self.fits and start < len(t_us):
            if self._ends_us is None:
                self._ends_us = int(t_us[start]) + TRIAL_US
            end = int(t_us.searchsorted(self._ends_us))
            self._count(traffic, start, end)
            if end < len(t_us):
                fits, why = self._judge()
                if fits is not None and fits != self.fits:
                    self.fits = fits
                    found.append((end, fits, why))
                self._ends_us = None
                self._known[:] = self._unknown[:] = 0
            start = end
        return found

    def _count(self, traffic: Traffic, start: int, end: int) -> None:
        for streams, gap_us, sums in (
            (traffic.known, traffic.gap_us, self._known),
            (traffic.unknown, traffic.unknown_gap_us, self._unknown),
        ):
            if streams is not None:
                rows = (streams.position >= start) & (streams.position < end) & (gap_us < US)
                for power in range(3):
                    np.add.at(sums[power], streams.slot[rows], gap_us[rows] ** power)

    def _judge(self) -> tuple[bool | None, str]:
        heard, mean_us = self._regular(self._known)
        on_time = np.abs(mean_us - self._period_us) <= 0.3 * self._period_us
        at_home = int((heard & on_time).sum())
        foreign = int(self._regular(self._unknown)[0].sum())
        foreign += int((heard & ~on_time & (self._period_us > 0)).sum())
        why = f"{at_home} of {self._expected} trained IDs keep their schedule; {foreign} others do"
        if at_home >= MIN_SHARE_AT_HOME * self._expected:
            return True, why
        # A parked vehicle has few IDs awake, and a tracker fitted to it may have as many.
        if foreign >= (max(MIN_RIVAL_IDS, 2 * at_home) if at_home else MIN_FOREIGN_IDS):
            return False, why
        return (True if self.fits is False and at_home > foreign else None), why

    @staticmethod
    def _often(period_us: Array) -> Array:
        return period_us * (REGULAR_FRAMES + 1) <= TRIAL_US

    @staticmethod
    def _regular(sums: Array) -> tuple[Array, Array]:
        """Which slots were sent on a schedule that a vehicle might keep, and their mean gaps."""
        count = np.maximum(sums[0], 1)
        mean_us = sums[1] / count
        spread_us = np.sqrt(np.maximum(sums[2] / count - mean_us**2, 0))
        even = (spread_us < 0.3 * mean_us + 3000) & (sums[1] > TRIAL_US / 2)
        return (sums[0] >= REGULAR_FRAMES) & even & (mean_us > US / MAX_VEHICLE_RATE), mean_us
