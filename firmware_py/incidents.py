"""Turns flags into incidents: one for each attacked ID, and one for the bus as a whole."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from firmware_py.checks.base import BUS, NOTICE, Evidence, Policy
from firmware_py.events import Event, event, notice
from firmware_py.frames import US, format_id
from firmware_py.streams import NEVER

HOLD_US = 3 * US  # an incident ends after this long without a flag
PATIENCE_US = 1_500_000  # ECUs follow each other into key-off within about this long
QUORUM = 3  # this many IDs changing their ways together are the vehicle's doing
CROWD = 3  # after this many incidents in quick succession, the next ones merge into one
MAX_OPEN = 256  # incidents on single IDs; further ones merge into the bus's
STREAK_SLACK_US = 30_000
NO_EVIDENCE = Evidence("")

Describe = Callable[[], tuple[Evidence, Mapping[str, Any]]]  # the evidence, and an alert's fields


@dataclass
class Suspicion:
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
    since_us: int = NEVER  # a circumstantial one is judged on the time from here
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
        self.on_conviction: Callable[[Suspicion], None] | None = None
        self._period_us = period_us
        self._suspicions: dict[tuple[int, Policy], Suspicion] = {}
        self._stirred_us: dict[int, int] = {}  # when each ID last came under circumstantial doubt
        self._opened_us: deque[int] = deque(maxlen=CROWD)
        self._upheaval_us = self._quorum_us = NEVER
        self._fully_on = False
        self._due_us = -NEVER

    def flag(
        self, t_us: int, frame: int, can_id: int, check: str, policy: Policy, describe: Describe
    ) -> None:
        period_us = self._period_us.get(can_id, 0)
        suspicion = self._suspicions.get((can_id, policy))
        if suspicion is None or self._lapsed(suspicion, t_us):
            suspicion = self._suspicions[can_id, policy] = Suspicion(check, policy, can_id, t_us)
        if frame == suspicion.last_frame:
            return
        close = t_us - suspicion.last_us <= 3 * period_us + STREAK_SLACK_US
        suspicion.streak = suspicion.streak + 1 if close else 1
        suspicion.last_us, suspicion.last_frame = t_us, frame
        if self._is_symptom(suspicion):
            return
        suspicion.count += 1
        if suspicion.verdict:
            self._charge(suspicion, t_us, 1)
        elif not policy.circumstantial:
            if suspicion.count == policy.repeats:
                suspicion.evidence, suspicion.fields = describe()
                self._convict(suspicion, t_us)
        elif suspicion.count >= policy.repeats:
            if policy.severity != NOTICE:
                self._stirred_us[can_id] = t_us
            # An excuse covers what has happened. What goes on with the vehicle on is judged again.
            if suspicion.due_us is None and (suspicion.verdict is None or self._fully_on):
                suspicion.evidence, suspicion.fields = describe()
                suspicion.since_us = suspicion.first_us if suspicion.verdict is None else t_us
                suspicion.due_us = t_us + PATIENCE_US
                self._due_us = min(self._due_us, suspicion.due_us)
            elif policy.growing:
                suspicion.evidence, suspicion.fields = describe()

    def upheaval(self, t_us: int, fully_on: bool) -> None:
        """The vehicle is changing its power state, which excuses circumstantial flags."""
        self._upheaval_us, self._fully_on = t_us, fully_on

    def advance(self, t_us: int, reached: Callable[[int], int]) -> None:
        """Decide what is due by `t_us`. `reached` maps a deadline to the next frame's time."""
        while self._due_us <= t_us:
            due_us = self._due_us
            for suspicion in [s for s in self._suspicions.values() if s.due_us == due_us]:
                self._decide(suspicion, due_us, reached(due_us))
            for incident in [i for i in self.open.values() if i.ends_us <= due_us]:
                self._close(incident, reached(due_us))
            waiting = [s.due_us for s in self._suspicions.values() if s.due_us is not None]
            ending = [incident.ends_us for incident in self.open.values()]
            self._due_us = min(waiting + ending, default=-NEVER)

    def close_all(self, t_us: int) -> None:
        """The traffic has ended. What was still in doubt stays unreported."""
        self._suspicions.clear()
        for incident in list(self.open.values()):
            self._close(incident, t_us)

    def _lapsed(self, suspicion: Suspicion, t_us: int) -> bool:
        waiting = suspicion.due_us is not None and not suspicion.policy.lasting
        return not waiting and t_us - suspicion.last_us > self._reach_us(suspicion)

    def _reach_us(self, suspicion: Suspicion) -> int:
        return suspicion.policy.within_us + 2 * self._period_us.get(suspicion.can_id, 0)

    def _is_symptom(self, suspicion: Suspicion) -> bool:
        if BUS not in self.open or suspicion.can_id == BUS or suspicion.verdict:
            return False
        needed = suspicion.policy.repeats_in_storm
        return needed is None or suspicion.streak < needed

    def _decide(self, suspicion: Suspicion, due_us: int, t_us: int) -> None:
        suspicion.due_us, suspicion.verdict = None, False
        storm = BUS in self.open
        if suspicion.policy.severity == NOTICE:
            del self._suspicions[suspicion.can_id, suspicion.policy]
            if not storm:
                name = format_id(suspicion.can_id)
                self.events.append(notice(t_us, "new_id", suspicion.evidence.text, can_id=name))
            return
        if suspicion.policy.lasting and due_us - suspicion.last_us > self._reach_us(suspicion):
            return
        # A storm starves IDs, which looks like key-off but must not excuse anything.
        excused = (
            suspicion.policy.repeats_in_storm is None
            if storm
            else self._upheaval_us >= suspicion.since_us
        )
        if excused:
            return
        since_us = due_us - 2 * PATIENCE_US
        stirred = sorted(i for i, at_us in self._stirred_us.items() if at_us >= since_us)
        if len(stirred) < QUORUM:
            self._convict(suspicion, t_us)
        else:
            self._note_quorum(t_us, stirred)

    def _note_quorum(self, t_us: int, ids: list[int]) -> None:
        if t_us - self._quorum_us > HOLD_US:
            detail = f"{len(ids)} IDs changed their behaviour together, as when the engine starts"
            names = [format_id(can_id) for can_id in ids[:8]]
            self.events.append(notice(t_us, "vehicle_state", detail, can_ids=names))
        self._quorum_us = t_us

    def _convict(self, suspicion: Suspicion, t_us: int) -> None:
        suspicion.verdict = True
        if self.on_conviction:
            self.on_conviction(suspicion)
        self._charge(suspicion, t_us, suspicion.count)

    def _charge(self, suspicion: Suspicion, t_us: int, frames: int) -> None:
        """Open the suspicion's incident, or add to it."""
        policy, can_id = suspicion.policy, suspicion.can_id
        if can_id not in self.open and self._is_crowded(suspicion, t_us):
            can_id = BUS
        incident = self.open.get(can_id)
        if incident is None:
            if policy.sustains_only:
                return
            incident = self._open(suspicion, can_id, t_us)
        if suspicion.check not in incident.checks:
            incident.checks.append(suspicion.check)
        if suspicion.last_frame != incident.last_frame:
            incident.frames += frames
        incident.last_us = max(incident.last_us, suspicion.last_us)
        incident.last_frame = suspicion.last_frame
        hold_us = max(HOLD_US, self._reach_us(suspicion))
        incident.ends_us = max(incident.ends_us, t_us + hold_us)
        self._due_us = min(self._due_us, incident.ends_us)

    def _is_crowded(self, suspicion: Suspicion, t_us: int) -> bool:
        if len(self.open) >= MAX_OPEN:
            return True
        if suspicion.policy.verbatim:
            return False
        if BUS in self.open:  # only an attack that persists on this ID gets an incident of its own
            needed = suspicion.policy.repeats_in_storm
            if needed is None or suspicion.streak < needed:
                return True
            return suspicion.first_us <= self.open[BUS].first_us + HOLD_US and self._rushed(
                self.open[BUS].first_us
            )
        return self._rushed(t_us)

    def _rushed(self, t_us: int) -> bool:
        return len(self._opened_us) == CROWD and abs(t_us - self._opened_us[0]) <= HOLD_US

    def _open(self, suspicion: Suspicion, can_id: int, t_us: int) -> Incident:
        first_us, fields = suspicion.first_us, dict(suspicion.fields)
        incident = Incident(self.next_number, can_id, [suspicion.check], first_us, NEVER, 0, -1, 0)
        self.open[can_id] = incident
        self.next_number += 1
        if can_id != suspicion.can_id:
            culprit = format_id(suspicion.can_id)
            fields = {"evidence": f"many IDs at once, among them {culprit}: {fields['evidence']}"}
        elif can_id != BUS:
            self._opened_us.append(t_us)
        severity = suspicion.policy.severity
        self.events.append(event("alert", t_us, **incident.identity, severity=severity, **fields))
        return incident

    def _close(self, incident: Incident, t_us: int) -> None:
        del self.open[incident.can_id]
        duration_s = (incident.last_us - incident.first_us) / US
        counts = {"duration_s": duration_s, "frames": incident.frames, "checks": incident.checks}
        self.events.append(event("clear", t_us, **incident.identity, **counts))
