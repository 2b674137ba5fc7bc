"""Counts, for each rule, how long it was armed with the vehicle on and how often it fired.

The counts change nothing that the engine does. Only export turns them into a higher grade.
"""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import numpy as np

from firmware_py.checks import CHECKS
from firmware_py.checks.base import NOTICE, Role
from firmware_py.decide.debounce import Episode
from firmware_py.decide.mutes import Mutes
from firmware_py.engine.pipeline import Engine
from firmware_py.frames import US
from firmware_py.model.profile import Profile
from firmware_py.preprocess.traffic import Traffic

RuleKey = tuple[int, str]  # what earns a track record: one check, on one ID


class Tally(NamedTuple):
    seconds: float = 0.0
    fired: int = 0

    def plus(self, other: Tally) -> Tally:
        return Tally(self.seconds + other.seconds, self.fired + other.fired)


def rules_of(profile: Profile) -> list[RuleKey]:
    """The checks of the whole bus have none. Their anomalies are new devices, of which quiet hours
    say nothing, and which come back with every drive.
    """
    return [
        (can_id, name)
        for name in profile.checks
        if CHECKS[name].protects != "bus"
        for can_id in np.unique(profile.tables[name]["can_id"]).tolist()
    ]


class Tracker:
    """A rule is armed while the bundle fits, its ID runs, and neither an entry of the suppression
    file nor a workshop's allowance could hide it. Whenever it fires counts, told or not.
    """

    def __init__(self, engine: Engine) -> None:
        self.on_us = 0  # with the vehicle on
        self.fired = Counter[RuleKey]()
        self._engine, self._rules = engine, dict.fromkeys(rules_of(engine.profile))
        self._slot = engine.profile.ids["can_id"].searchsorted([i for i, _ in self._rules])
        self._armed_us, self._unmuted = np.zeros((2, len(self._rules)), np.int64)
        self._mutes: Mutes | None = None
        self._polled_us = 0
        engine.on_traffic, engine.on_confirm = self._follow, self.note

    def note(self, episode: Episode) -> None:
        rule = episode.rule
        opens = rule.severity != NOTICE and rule.role not in (Role.SUSTAINS, Role.SUPPORTS)
        if opens and (episode.can_id, episode.check) in self._rules and not self._engine.workshop:
            self.fired[episode.can_id, episode.check] += 1

    def take(self) -> dict[RuleKey, Tally]:
        """The counts since the last call."""
        pairs = zip(self._rules, self._armed_us.tolist(), strict=True)
        tallies = {rule: Tally(armed_us / US, self.fired[rule]) for rule, armed_us in pairs}
        self.on_us, self._armed_us[:] = 0, 0
        self.fired.clear()
        return tallies

    def _follow(self, traffic: Traffic) -> None:
        if not len(traffic.polls):
            return
        engine, t_us = self._engine, traffic.frames.t_us[traffic.polls]
        since_us = t_us - np.concatenate([[self._polled_us], t_us[:-1]])
        self._polled_us = int(t_us[-1])
        if not engine.fit.fits or engine.workshop:
            return
        if engine.mutes is not self._mutes:
            self._mutes = engine.mutes
            self._unmuted[:] = [not engine.mutes.may_drop(*rule) for rule in self._rules]
        # The first poll after a sleep is not awake yet, so no sleep is counted.
        on_us = since_us * (traffic.fully_on & traffic.awake[traffic.polls])
        running_us = on_us @ (traffic.expected & traffic.present)
        self._armed_us += running_us[self._slot] * self._unmuted
        self.on_us += int(on_us.sum())
