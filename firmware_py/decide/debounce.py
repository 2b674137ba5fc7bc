"""Adds up the flags of each rule on each ID, until the rule is confirmed."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from firmware_py.can.streams import NEVER
from firmware_py.checks.base import Evidence, Rule
from firmware_py.events import ALERT
from firmware_py.preprocess.receiver import BATCH_US
from firmware_py.preprocess.traffic import POLL_US

STREAK_SLACK_US = POLL_US + BATCH_US  # some checks flag at polls, and timestamps may be batched
TIDY_AT = 1024  # episodes; those that have lapsed are then forgotten
NO_EVIDENCE = Evidence("")

Describe = Callable[[], tuple[Evidence, Mapping[str, Any]]]  # the evidence, and an alert's fields


class Grade(NamedTuple):
    event: str  # ALERT or ANOMALY
    basis: str = ""  # the events' field of that name
    why: str = ""


@dataclass(slots=True)
class Episode:
    """Flags of one rule on one ID, following each other closely enough to count together."""

    check: str
    rule: Rule
    can_id: int
    first_us: int
    reach_us: int  # the longest pause between its flags
    last_us: int = NEVER
    last_frame: int = -1
    count: int = 0
    streak: int = 0  # flags in a row that came at the ID's own pace
    due_us: int | None = None  # the end of the rule's hold, once there are enough flags
    confirmed: bool = False
    fields: Mapping[str, Any] = field(default_factory=dict)
    evidence: Evidence = NO_EVIDENCE
    incident: int = 0  # the number of the one that it has joined
    grade: Grade = Grade(ALERT)  # noqa: RUF009 (it is immutable)
    request: Episode | None = None  # that it follows
    dropped_by: str = ""  # what has kept it from being told

    @property
    def waiting(self) -> bool:
        """It needs no more flags, only the end of the hold."""
        return self.due_us is not None and not (self.confirmed or self.rule.lasting)

    def lapsed(self, t_us: int) -> bool:
        return t_us - self.last_us > self.reach_us and not self.waiting


class Debouncer:
    """Call the methods in time order."""

    def __init__(self, period_us: Mapping[int, int]) -> None:
        self.due_us = -NEVER  # no waiting episode is due before this
        self._period_us = period_us
        self._episodes: dict[tuple[int, Rule], Episode] = {}
        self._tidy_at = TIDY_AT

    def episode(self, t_us: int, can_id: int, rule: Rule) -> Episode | None:
        """The one that a flag at this time would continue."""
        episode = self._episodes.get((can_id, rule))
        return None if episode is None or episode.lapsed(t_us) else episode

    def add(
        self, t_us: int, frame: int, can_id: int, check: str, rule: Rule, describe: Describe
    ) -> Episode | None:
        """Count a flag on the frame of this number. Return its episode, if that is confirmed."""
        period_us = self._period_us.get(can_id, 0)
        if (episode := self.episode(t_us, can_id, rule)) is None:
            self._tidy(t_us)
            episode = Episode(check, rule, can_id, t_us, rule.within_us + 2 * period_us)
            self._episodes[can_id, rule] = episode
        if frame == episode.last_frame:
            return None
        close = t_us - episode.last_us <= 3 * period_us + STREAK_SLACK_US
        episode.streak = episode.streak + 1 if close else 1
        episode.last_us, episode.last_frame, episode.count = t_us, frame, episode.count + 1
        if episode.count == rule.repeats:
            episode.due_us = t_us + rule.hold_us
        if not episode.confirmed and episode.due_us is not None:
            episode.confirmed = t_us >= episode.due_us
            if episode.confirmed or (episode.waiting and episode.count == rule.repeats):
                episode.evidence, episode.fields = describe()
            if episode.waiting:
                self.due_us = min(self.due_us, episode.due_us)
        return episode if episode.confirmed else None

    def take_due(self) -> list[Episode]:
        """Confirm the episodes whose hold ends at `due_us`."""
        waiting = [episode for episode in self._episodes.values() if episode.waiting]
        due = [episode for episode in waiting if episode.due_us == self.due_us]
        for episode in due:
            episode.confirmed = True
        self.due_us = min((e.due_us or 0 for e in waiting if not e.confirmed), default=-NEVER)
        return sorted(due, key=lambda episode: (episode.last_frame, episode.can_id))

    def unconfirmed(self, t_us: int) -> list[Episode]:
        return [e for e in self._episodes.values() if not (e.confirmed or e.lapsed(t_us))]

    def discard(self, episode: Episode) -> None:
        del self._episodes[episode.can_id, episode.rule]

    def _tidy(self, t_us: int) -> None:
        if len(self._episodes) >= self._tidy_at:
            self._episodes = {k: e for k, e in self._episodes.items() if not e.lapsed(t_us)}
            self._tidy_at = max(TIDY_AT, len(self._episodes) * 5 // 4)
