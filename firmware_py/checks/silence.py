"""A scheduled ID that falls silent while the rest of the vehicle keeps talking."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from firmware_py.can.streams import NEVER
from firmware_py.checks.base import Check, Evidence, Flags, Policy, ms
from firmware_py.frames import US, Array
from firmware_py.model.profile import Profile
from firmware_py.preprocess.power import fast_ids
from firmware_py.preprocess.traffic import Traffic

MEMORY_POLLS = 50  # an ID that was missing before a short break is still missing after it
TOGETHER_US = US // 2

SILENT = Policy("high", repeats=3, deferred=True, growing=True)
STARVED = Policy("high", repeats=3, deferred=True, growing=True, repeats_in_flood=None)


class OwedIds:
    """An ID owes frames once it has been heard, for as long as the vehicle stays fully on."""

    def __init__(self, slots: int) -> None:
        self._owed = np.zeros(slots, bool)

    def silence_us(self, traffic: Traffic) -> Array:
        """(polls, slots): how long each ID that owes frames has been silent; 0 for the others."""
        owed = np.zeros(traffic.present.shape, bool)
        for poll, on in enumerate(traffic.fully_on & traffic.awake[traffic.polls]):
            owed[poll] = self._owed = (self._owed | traffic.present[poll]) & on
        silence_us: Array = traffic.unheard_us * owed
        return silence_us


class Silence(Check):
    name = "silence"
    layout = np.dtype([("can_id", "<u4"), ("limit_us", "<u4")])

    def __init__(self, profile: Profile) -> None:
        rules, armed = profile.one_by_slot(self.name)
        self._ids, self._fast = profile.ids, fast_ids(profile.ids)
        self._limit_us = np.where(armed, rules["limit_us"].astype(np.int64), -NEVER)
        self._owed = OwedIds(len(armed))
        self._missing_us, self._polls_off = np.zeros(len(armed), np.int64), 0

    def flag(self, traffic: Traffic) -> Iterator[Flags]:
        if not len(traffic.polls):
            return
        owed_us = self._owed.silence_us(traffic)
        for poll in range(len(traffic.polls)):
            on = traffic.fully_on[poll] and traffic.awake[traffic.polls[poll]]
            self._polls_off = 0 if on else self._polls_off + 1
            still = (
                (self._missing_us > 0) & ~traffic.present[poll] & (self._polls_off < MEMORY_POLLS)
            )
            overdue = owed_us[poll] > self._limit_us
            self._missing_us = np.where(overdue, owed_us[poll], self._missing_us * still)
            if not (on and self._missing_us.any()):
                continue
            heard = traffic.present[poll] & self._fast
            for group in self._groups(self._missing_us.nonzero()[0], self._missing_us):
                yield self._blame(int(traffic.polls[poll]), group, self._missing_us, heard)

    def _groups(self, slots: Array, silence_us: Array) -> list[list[int]]:
        """IDs that stopped together are one ECU's. The first to be missed leads its group."""
        groups: list[list[int]] = []
        for slot in sorted(slots.tolist(), key=lambda s: self._limit_us[s] - silence_us[s]):
            reach_us = TOGETHER_US + int(self._ids["period_us"][slot])
            near = (g for g in groups if abs(silence_us[g[0]] - silence_us[slot]) <= reach_us)
            if group := next(near, None):
                group.append(slot)
            else:
                groups.append([slot])
        return groups

    def _blame(self, position: int, group: list[int], silence_us: Array, heard: Array) -> Flags:
        slot = group[0]

        def evidence(_: int) -> Evidence:
            gap, period = ms(silence_us[slot]), ms(self._ids["period_us"][slot])
            others = f", with {len(group) - 1} more IDs" if len(group) > 1 else ""
            return Evidence(f"silent for {gap} ms{others}, expected every {period} ms", gap, period)

        # A flood starves IDs from the lowest priority up: it explains no silence above a live ID.
        policy = SILENT if heard[slot:].any() else STARVED
        return Flags(policy, np.array([position]), self._ids["can_id"][[slot]], evidence)
