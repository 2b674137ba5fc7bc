"""Turns flags into incidents: one for each attacked ID, and one for the bus as a whole."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from firmware_py.can.streams import NEVER
from firmware_py.checks.base import BUS, NOTICE, Evidence, Policy
from firmware_py.events import Event, event, notice
from firmware_py.frames import US, format_id

HOLD_US = 3 * US  # an incident ends after this long without a flag
PATIENCE_US = 1_500_000  # ECUs follow each other into key-off within about this long
QUORUM = 3  # this many IDs changing their behaviour together are the vehicle's doing
MERGE_AFTER = 3  # after this many incidents in quick succession, the next ones merge into one
MAX_OPEN = 256  # incidents on single IDs; further ones merge into the bus's
STREAK_SLACK_US = 30_000
NO_EVIDENCE = Evidence("")

Describe = Callable[[], tuple[Evidence, Mapping[str, Any]]]  # the evidence, and an alert's fields


@dataclass
class Episode:
    """Flags of one kind on one ID, following each other closely enough to count together."""

    check: str
    policy: Policy
    can_id: int
    first_us: int
    last_us: int = NEVER
    last_frame: int = -1
    count: int = 0
    streak: int = 0
    verdict: bool | None = None
    since_us: int = NEVER  # a deferred one is judged on the time from here
    due_us: int | None = None  # to here
    fields: Mapping[str, Any] = field(default_factory=dict)
    evidence: Evidence = NO_EVIDENCE


@dataclass
class Incident:
    number: int
    can_id: int
    checks: list[str]  # the first one opened it
    first_us: int
    last_us: int
    ends_us: int
    last_frame: int
    frames: int

    @property
    def identity(self) -> Event:
        name = None if self.can_id == BUS else format_id(self.can_id)
        return {"incident": self.number, "can_id": name, "reason": self.checks[0]}


class Incidents:
    """Call the methods in time order. Events collect in `events`, on the engine's clock."""

    def __init__(self, period_us: Mapping[int, int], first_number: int = 1) -> None:
        self.events: list[Event] = []
        self.open: dict[int, Incident] = {}
        self.next_number = first_number
        self.on_confirm: Callable[[Episode], None] | None = None
        self._period_us = period_us
        self._episodes: dict[tuple[int, Policy], Episode] = {}
        self._doubted_us: dict[int, int] = {}  # when each ID last came under a deferred rule
        self._opened_us: deque[int] = deque(maxlen=MERGE_AFTER)
        self._state_change_us = self._quorum_us = NEVER
        self._fully_on = False
        self._due_us = -NEVER

    def flag(
        self, t_us: int, frame: int, can_id: int, check: str, policy: Policy, describe: Describe
    ) -> None:
        period_us = self._period_us.get(can_id, 0)
        episode = self._episodes.get((can_id, policy))
        if episode is None or self._lapsed(episode, t_us):
            episode = self._episodes[can_id, policy] = Episode(check, policy, can_id, t_us)
        if frame == episode.last_frame:
            return
        close = t_us - episode.last_us <= 3 * period_us + STREAK_SLACK_US
        episode.streak = episode.streak + 1 if close else 1
        episode.last_us, episode.last_frame = t_us, frame
        if self._is_symptom(episode):
            return
        episode.count += 1
        if episode.verdict:
            self._aggregate(episode, t_us, 1)
        elif not policy.deferred:
            if episode.count == policy.repeats:
                episode.evidence, episode.fields = describe()
                self._confirm(episode, t_us)
        elif episode.count >= policy.repeats:
            if policy.severity != NOTICE:
                self._doubted_us[can_id] = t_us
            # Only the past is suppressed. What goes on with the vehicle on is judged again.
            if episode.due_us is None and (episode.verdict is None or self._fully_on):
                episode.evidence, episode.fields = describe()
                episode.since_us = episode.first_us if episode.verdict is None else t_us
                episode.due_us = t_us + PATIENCE_US
                self._due_us = min(self._due_us, episode.due_us)
            elif policy.growing:
                episode.evidence, episode.fields = describe()

    def state_change(self, t_us: int, fully_on: bool) -> None:
        """The vehicle is changing its power state, which suppresses deferred flags."""
        self._state_change_us, self._fully_on = t_us, fully_on

    def advance(self, t_us: int, reached: Callable[[int], int]) -> None:
        """Decide what is due by `t_us`. `reached` maps a deadline to the next frame's time."""
        while self._due_us <= t_us:
            due_us = self._due_us
            for episode in [s for s in self._episodes.values() if s.due_us == due_us]:
                self._decide(episode, due_us, reached(due_us))
            for incident in [i for i in self.open.values() if i.ends_us <= due_us]:
                self._close(incident, reached(due_us))
            waiting = [s.due_us for s in self._episodes.values() if s.due_us is not None]
            ending = [incident.ends_us for incident in self.open.values()]
            self._due_us = min(waiting + ending, default=-NEVER)

    def close_all(self, t_us: int) -> None:
        """The traffic has ended. What was still in doubt stays unreported."""
        self._episodes.clear()
        for incident in list(self.open.values()):
            self._close(incident, t_us)

    def _lapsed(self, episode: Episode, t_us: int) -> bool:
        waiting = episode.due_us is not None and not episode.policy.lasting
        return not waiting and t_us - episode.last_us > self._reach_us(episode)

    def _reach_us(self, episode: Episode) -> int:
        return episode.policy.within_us + 2 * self._period_us.get(episode.can_id, 0)

    def _is_symptom(self, episode: Episode) -> bool:
        if BUS not in self.open or episode.can_id == BUS or episode.verdict:
            return False
        needed = episode.policy.repeats_in_flood
        return needed is None or episode.streak < needed

    def _decide(self, episode: Episode, due_us: int, t_us: int) -> None:
        episode.due_us, episode.verdict = None, False
        flooded = BUS in self.open
        if episode.policy.severity == NOTICE:
            del self._episodes[episode.can_id, episode.policy]
            if not flooded:
                name = format_id(episode.can_id)
                self.events.append(notice(t_us, "new_id", episode.evidence.text, can_id=name))
            return
        if episode.policy.lasting and due_us - episode.last_us > self._reach_us(episode):
            return
        # A flood starves IDs, which looks like key-off but must not suppress anything.
        suppressed = (
            episode.policy.repeats_in_flood is None
            if flooded
            else self._state_change_us >= episode.since_us
        )
        if suppressed:
            return
        since_us = due_us - 2 * PATIENCE_US
        doubted = sorted(i for i, at_us in self._doubted_us.items() if at_us >= since_us)
        if len(doubted) < QUORUM:
            self._confirm(episode, t_us)
        else:
            self._note_quorum(t_us, doubted)

    def _note_quorum(self, t_us: int, ids: list[int]) -> None:
        if t_us - self._quorum_us > HOLD_US:
            detail = f"{len(ids)} IDs changed their behaviour together, as when the engine starts"
            names = [format_id(can_id) for can_id in ids[:8]]
            self.events.append(notice(t_us, "vehicle_state", detail, can_ids=names))
        self._quorum_us = t_us

    def _confirm(self, episode: Episode, t_us: int) -> None:
        episode.verdict = True
        if self.on_confirm:
            self.on_confirm(episode)
        self._aggregate(episode, t_us, episode.count)

    def _aggregate(self, episode: Episode, t_us: int, frames: int) -> None:
        """Open the episode's incident, or add to it."""
        policy, can_id = episode.policy, episode.can_id
        if can_id not in self.open and self._must_merge(episode, t_us):
            can_id = BUS
        incident = self.open.get(can_id)
        if incident is None:
            if policy.sustains_only:
                return
            incident = self._open(episode, can_id, t_us)
        if episode.check not in incident.checks:
            incident.checks.append(episode.check)
        if episode.last_frame != incident.last_frame:
            incident.frames += frames
        incident.last_us = max(incident.last_us, episode.last_us)
        incident.last_frame = episode.last_frame
        hold_us = max(HOLD_US, self._reach_us(episode))
        incident.ends_us = max(incident.ends_us, t_us + hold_us)
        self._due_us = min(self._due_us, incident.ends_us)

    def _must_merge(self, episode: Episode, t_us: int) -> bool:
        if len(self.open) >= MAX_OPEN:
            return True
        if episode.policy.as_published:
            return False
        if BUS in self.open:  # only an attack that persists on this ID gets an incident of its own
            needed = episode.policy.repeats_in_flood
            if needed is None or episode.streak < needed:
                return True
            return episode.first_us <= self.open[BUS].first_us + HOLD_US and self._rushed(
                self.open[BUS].first_us
            )
        return self._rushed(t_us)

    def _rushed(self, t_us: int) -> bool:
        return len(self._opened_us) == MERGE_AFTER and abs(t_us - self._opened_us[0]) <= HOLD_US

    def _open(self, episode: Episode, can_id: int, t_us: int) -> Incident:
        first_us, fields = episode.first_us, dict(episode.fields)
        incident = Incident(self.next_number, can_id, [episode.check], first_us, NEVER, 0, -1, 0)
        self.open[can_id] = incident
        self.next_number += 1
        if can_id != episode.can_id:
            name = format_id(episode.can_id)
            fields = {"evidence": f"many IDs at once, among them {name}: {fields['evidence']}"}
        elif can_id != BUS:
            self._opened_us.append(t_us)
        severity = episode.policy.severity
        self.events.append(event("alert", t_us, **incident.identity, severity=severity, **fields))
        return incident

    def _close(self, incident: Incident, t_us: int) -> None:
        del self.open[incident.can_id]
        duration_s = (incident.last_us - incident.first_us) / US
        counts = {"duration_s": duration_s, "frames": incident.frames, "checks": incident.checks}
        self.events.append(event("clear", t_us, **incident.identity, **counts))
