"""A scheduled ID that falls silent while the rest of the vehicle keeps talking."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from firmware_py.checks.base import (
    NOTICE,
    Check,
    Evidence,
    Flags,
    Harmless,
    Role,
    Rule,
    flag_one,
    ms,
)
from firmware_py.frames import US, Array, format_id
from firmware_py.model.profile import Profile
from firmware_py.preprocess.conditions import FOR_EVER, Cause
from firmware_py.preprocess.state import fast_ids
from firmware_py.preprocess.traffic import POLL_US, Traffic

TOGETHER_US = US
GONE_US = 4 * US  # past its limit, an ID has no longer just stopped
ARRIVAL_US = 10 * US  # after key-on, for the slowest ECU to boot

# A flag is a poll. Ten of them outlast an ECU's reset, as at cranking, and the hold a slow key-off.
SILENT = Rule(
    "high",
    repeats=10,
    within_us=3 * US,
    sign="IDs that fall silent",
    harmless=Harmless.STATE | Harmless.MODE | Harmless.NEW_DEVICE | Harmless.RESCHEDULE,
    hold_us=1_100_000,
    yields_to=Cause.SWITCHED_OFF | Cause.STATE_CHANGE | Cause.WRONG_BUS,
)
STARVED = replace(SILENT, role=Role.SYMPTOM)
STILL_SILENT = Rule("high", sign="a silence that goes on", yields_to=Cause.NONE, role=Role.SUSTAINS)
NAMED = 8  # missing IDs, in the text
MISSING = Rule(NOTICE, sign="an ID that never came", yields_to=Cause.WRONG_BUS, reason="missing_id")


class Silence(Check):
    name = "silence"
    needs = "30 frames, and no long absence while the vehicle is on"
    protects = "timing"
    limit = "limit_us"
    notices = ("missing_id",)
    layout = np.dtype([("can_id", "<u4"), ("limit_us", "<u4")])

    def __init__(self, profile: Profile) -> None:
        rules, self._armed = profile.one_by_slot(self.name)
        self._ids, self._fast = profile.ids, fast_ids(profile.ids)
        self._limit_us = np.where(self._armed, rules["limit_us"].astype(np.int64), FOR_EVER)
        slowest_us = int(self._ids["period_us"][self._armed].max(initial=0))
        self._arrival_polls, self._polls_on = (ARRIVAL_US + 2 * slowest_us) // POLL_US, 0
        self._groups: list[list[int]] = []
        self._grouped = b""  # which IDs those are, and their states

    def flag(self, traffic: Traffic) -> Iterator[Flags]:
        for poll, position in enumerate(traffic.polls.tolist()):
            silence_us, expected = traffic.unheard_us[poll], traffic.expected[poll]
            overdue = (silence_us > self._limit_us) & (silence_us < FOR_EVER)  # or never heard
            # The state may explain one ECU's silence, and not another's of the same time.
            kinds = overdue & expected, overdue & ~expected
            if (grouped := kinds[0].tobytes() + kinds[1].tobytes()) != self._grouped:
                self._groups = [g for kind in kinds for g in self._by_ecu(kind, silence_us)]
                self._grouped = grouped
            for group in self._groups:
                yield self._silent(position, group, silence_us, traffic.present[poll])
            self._polls_on = self._polls_on + 1 if traffic.fully_on[poll] else 0
            if self._polls_on == self._arrival_polls:
                yield from self._missing(position, traffic.expected[poll] | traffic.present[poll])

    def _by_ecu(self, silent: Array, silence_us: Array) -> list[list[int]]:
        """IDs that stopped together are one ECU's. The first to be missed leads its group."""
        groups: list[list[int]] = []
        slots = silent.nonzero()[0].tolist()
        for slot in sorted(slots, key=lambda s: self._limit_us[s] - silence_us[s]):
            reach_us = TOGETHER_US + int(self._ids["period_us"][slot])
            near = (g for g in groups if abs(silence_us[g[0]] - silence_us[slot]) <= reach_us)
            if group := next(near, None):
                group.append(slot)
            else:
                groups.append([slot])
        return groups

    def _silent(self, position: int, group: list[int], silence_us: Array, present: Array) -> Flags:
        slot = group[0]

        def evidence(_: int) -> Evidence:
            gap, period = ms(silence_us[slot]), ms(self._ids["period_us"][slot])
            others = f", with {len(group) - 1} more IDs" if len(group) > 1 else ""
            how, usual = ("every", period) if period else ("within", ms(self._limit_us[slot]))
            text = f"silent for {gap} ms{others}, expected {how} {usual} ms"
            can_ids = tuple(self._ids["can_id"][sorted(group)].tolist()) if others else ()
            return Evidence(text, gap, usual, can_ids=can_ids)

        # A flood starves IDs from the lowest priority up: it explains no silence above a live ID.
        rule = SILENT if (present & self._fast)[slot:].any() else STARVED
        rule = STILL_SILENT if silence_us[slot] - self._limit_us[slot] > GONE_US else rule
        return Flags(rule, np.array([position]), self._ids["can_id"][[slot]], evidence)

    def _missing(self, position: int, heard: Array) -> Iterator[Flags]:
        if len(absent := self._ids["can_id"][self._armed & ~heard]):
            named, more = ", ".join(map(format_id, absent[:NAMED].tolist())), len(absent) - NAMED
            others = f" and {more} more trained IDs" * (more > 0)
            text = f"the vehicle is on, without a frame of {named}{others}"
            evidence = Evidence(text, can_ids=tuple(absent.tolist()))
            yield flag_one(MISSING, position, int(absent[0]), evidence)
