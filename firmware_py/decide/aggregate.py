"""Opens, escalates and clears incidents: one for each attacked ID, and one for the whole bus."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, field

from firmware_py.can.streams import NEVER
from firmware_py.checks.base import BUS, NOTICE, SEVERITIES, Role
from firmware_py.decide.debounce import Episode
from firmware_py.decide.grades import PROMOTED, is_attack
from firmware_py.events import ALERT, ANOMALY, Event, event, notice
from firmware_py.frames import US, format_id
from firmware_py.preprocess.conditions import STATE_CAUSES

HOLD_US = 3 * US  # an incident ends after this long without a flag
MERGE_AFTER = 3  # after this many of one grade within HOLD_US, the next ones join the bus's
MAX_OPEN = 256  # incidents on single IDs; further ones join the bus's
MAX_ANOMALIES = MAX_OPEN // 4  # with that many open, the rest of the room is kept for alerts
MIN_STREAK = 8  # a flood or a fuzzer disturbs every ID now and then, but none this often in a row
ESCALATION_US = US  # the IDs that join the bus's incident within this long share one event
AGAIN_US = 5 * US  # evidence that stopped and began again is reported at most this often
MAX_IDS_LISTED = 16
MAX_EVIDENCE = MAX_IDS_LISTED * MAX_OPEN  # pairs of ID and check that are remembered


@dataclass
class Incident:
    number: int
    can_id: int
    checks: list[str]  # the first one gave it its grade
    first_us: int
    last_us: int = NEVER
    ends_us: int = NEVER
    last_frame: int = -1
    frames: int = 0
    severity: str = SEVERITIES[0]  # the gravest so far
    # By ID, check and kind: how grave the evidence was, and when it was last reported.
    reported: dict[tuple[int, str, str], tuple[int, int]] = field(default_factory=dict)
    merged: set[int] = field(default_factory=set)  # IDs that came too quickly for their own
    unsent: list[Episode] = field(default_factory=list)  # evidence that waits for `escalate_us`
    escalate_us: int = NEVER
    grade: str = ""  # the highest so far
    attack: bool = False  # it is an alert on its own merits, and not by the setting

    @property
    def identity(self) -> Event:
        return {"incident": self.number, "can_id": _name(self.can_id), "reason": self.checks[0]}

    def outranks(self, episode: Episode) -> bool:
        """Whether its grade is at least the episode's."""
        return self.grade in (ALERT, episode.grade.event)

    @property
    def due_us(self) -> int:
        return min(self.escalate_us, self.ends_us) if self.unsent else self.ends_us


class Incidents:
    """Call the methods in time order. Events collect in `events`, on the engine's clock."""

    def __init__(self, first_number: int = 1) -> None:
        self.events: list[Event] = []
        self.open: dict[int, Incident] = {}
        self.next_number = first_number
        self.due_us = -NEVER  # nothing ends or escalates before this
        self._opened_us = {grade: deque[int](maxlen=MERGE_AFTER) for grade in (ALERT, ANOMALY)}
        self._joined: dict[tuple[int, str], Incident] = {}  # by the ID and check of the evidence
        self._surprise: Incident | None = None  # the latest that a promoted rule made an alert
        self._surprised_us = NEVER

    def is_attacked(self, can_id: int) -> bool:
        """Whether an attack on this ID or on the bus is going on."""
        return any(key in self.open and self.open[key].attack for key in (can_id, BUS))

    def is_new_anomaly(self, episode: Episode) -> bool:
        return episode.grade.event == ANOMALY and not (
            (episode.can_id, episode.check) in self._joined or self.is_attacked(episode.can_id)
        )

    def add(self, episode: Episode, t_us: int, frames: int) -> None:
        """Take `frames` more flags of a confirmed episode."""
        if episode.rule.severity == NOTICE:
            if episode.count == frames:
                self._notify(episode, t_us)
            return
        if episode.rule.role is not Role.SUSTAINS:
            incident = self._join(episode, t_us)
        elif (episode.can_id, episode.check) in self._joined:
            incident = self._joined[episode.can_id, episode.check]
        else:
            return
        episode.incident = incident.number
        if episode.last_frame != incident.last_frame:
            incident.frames += frames
        # This runs for every flag, and `max` and `min` cost several times as much.
        if episode.last_us > incident.last_us:
            incident.last_us = episode.last_us
        incident.last_frame = episode.last_frame
        ends_us = t_us + (episode.reach_us if episode.reach_us > HOLD_US else HOLD_US)
        if ends_us > incident.ends_us:
            incident.ends_us = ends_us
        if incident.unsent or incident.ends_us < self.due_us:
            self.due_us = min(self.due_us, incident.due_us)

    def keep_open(self, request: Episode, t_us: int) -> None:
        """A consequence of this request has begun, and needs time to be confirmed."""
        if incident := self._joined.get((request.can_id, request.check)):
            incident.ends_us = max(incident.ends_us, t_us + HOLD_US)

    def excuse(self, episode: Episode, t_us: int, reason: str) -> None:
        """Tell as a notice, with an alert's fields, what would have been an alert."""
        fields = {"can_id": _name(episode.can_id), "check": episode.check, **episode.fields}
        self.events.append(notice(t_us, reason, fields.pop("evidence"), **fields))

    def take_due(self, t_us: int) -> None:
        """Do what is due at `due_us`. `t_us` is the time of the first frame or tick from then."""
        for incident in list(self.open.values()):
            if incident.ends_us <= self.due_us:
                self._close(incident, t_us)
            elif incident.due_us <= self.due_us:
                self._escalate(incident, t_us)
        self.due_us = min((incident.due_us for incident in self.open.values()), default=-NEVER)

    def close_all(self, t_us: int) -> None:
        for incident in list(self.open.values()):
            self._close(incident, t_us)
        for opened_us in self._opened_us.values():
            opened_us.clear()

    def _notify(self, episode: Episode, t_us: int) -> None:
        if not (episode.rule.role is Role.SYMPTOM and BUS in self.open):
            listed = episode.evidence.can_ids[:MAX_IDS_LISTED]
            fields: Event = {"can_ids": list(map(format_id, listed))} if listed else {}
            reason, text = episode.rule.reason or episode.check, episode.evidence.text
            self.events.append(notice(t_us, reason, text, can_id=_name(episode.can_id), **fields))

    def _join(self, episode: Episode, t_us: int) -> Incident:
        home = self._home(episode, t_us)
        incident = self.open.get(home) or self._open(home, episode)
        if incident.outranks(episode):
            self._report(incident, episode, t_us)
        else:
            self._announce(incident, episode, t_us)
        if episode.incident != incident.number:
            incident.attack |= is_attack(episode.grade)
            for can_id in (episode.can_id, *episode.evidence.can_ids):
                if len(self._joined) < MAX_EVIDENCE:
                    self._joined[can_id, episode.check] = incident
        return incident

    def _home(self, episode: Episode, t_us: int) -> int:
        """The ID of the incident that this evidence belongs to."""
        can_id, rule, bus = episode.can_id, episode.rule, self.open.get(BUS)
        request = episode.request if episode.request and rule.yields_to & STATE_CAUSES else None
        if request and (cause := self._joined.get((request.can_id, request.check))):
            return cause.can_id
        if can_id == BUS or can_id in self.open:
            return can_id
        # A track record bounds how often the vehicle surprises, not how many rules that trips.
        if episode.grade.basis == PROMOTED:
            recent = self._surprise if t_us - self._surprised_us <= HOLD_US else None
            first = self._joined.get((can_id, episode.check), recent)
            if first and self.open.get(first.can_id) is first:
                return first.can_id
        if len(self.open) >= (MAX_OPEN if episode.grade.event == ALERT else MAX_ANOMALIES):
            return BUS
        if rule.role is Role.NEVER_MERGED:
            return can_id
        stray = episode.streak < MIN_STREAK and not rule.summed
        caused = stray or rule.role is Role.SYMPTOM
        if bus and bus.outranks(episode) and (can_id in bus.merged or caused):
            return BUS
        opened_us = self._opened_us[episode.grade.event]
        if len(opened_us) < MERGE_AFTER or t_us - opened_us[0] > HOLD_US:
            return can_id
        merged = (bus or self._open(BUS, episode)).merged
        if len(merged) < MAX_OPEN:
            merged.add(can_id)
        return BUS

    def _open(self, can_id: int, episode: Episode) -> Incident:
        self.open[can_id] = Incident(self.next_number, can_id, [], episode.first_us)
        self.next_number += 1
        return self.open[can_id]

    def _announce(self, incident: Incident, episode: Episode, t_us: int) -> None:
        """It opens, or rises from an anomaly to an alert."""
        severity, fields = episode.rule.severity, _fields(episode)
        promoted, incident.grade = bool(incident.grade), episode.grade.event
        incident.severity = max(incident.severity, severity, key=SEVERITIES.index)
        incident.checks = list(dict.fromkeys([episode.check, *incident.checks]))
        incident.reported[_key(episode)] = SEVERITIES.index(severity), t_us
        if episode.grade.basis == PROMOTED:
            self._surprise, self._surprised_us = incident, t_us
        if incident.can_id == episode.can_id != BUS:
            self._opened_us[incident.grade].append(t_us)
        elif incident.can_id != episode.can_id:
            name = format_id(episode.can_id)
            which = f"many IDs at once, among them {name}" if incident.can_id == BUS else name
            text = f"{which}: {fields['evidence']}"
            kept: Event = {key: fields[key] for key in ("basis", "after") if key in fields}
            fields = {"evidence": text, "can_ids": [name], **kept}
        fields = {**incident.identity, "severity": incident.severity, **fields}
        fields |= {"promoted": True} if promoted else {}
        self.events.append(event(incident.grade, t_us, **fields))

    def _report(self, incident: Incident, episode: Episode, t_us: int) -> None:
        """Escalate on evidence about another ID, of another kind or graver; or of an attack that
        has begun anew.
        """
        key, rank = _key(episode), SEVERITIES.index(episode.rule.severity)
        gravest, reported_us = incident.reported.get(key, (-1, NEVER))
        anew = episode.first_us > reported_us and t_us >= reported_us + AGAIN_US
        if rank <= gravest and not (anew and episode.grade.event == ALERT):
            return
        if len(incident.reported) >= MAX_EVIDENCE:  # an old one may be said again
            del incident.reported[next(iter(incident.reported))]
        incident.reported[key] = max(rank, gravest), t_us
        if episode.check not in incident.checks:
            incident.checks.append(episode.check)
        if episode.can_id == incident.can_id:
            self._send_escalation(incident, [episode], t_us)
        elif len(incident.unsent) < MAX_OPEN:
            incident.unsent.append(episode)
            if t_us >= incident.escalate_us:
                self._escalate(incident, t_us)
        else:  # it is queued at a later flag
            del incident.reported[key]

    def _escalate(self, incident: Incident, t_us: int) -> None:
        listed = list(dict.fromkeys(episode.can_id for episode in incident.unsent))[:MAX_IDS_LISTED]
        self._send_escalation(incident, [e for e in incident.unsent if e.can_id in listed], t_us)
        incident.unsent = [episode for episode in incident.unsent if episode.can_id not in listed]
        incident.escalate_us = t_us + ESCALATION_US

    def _send_escalation(self, incident: Incident, episodes: list[Episode], t_us: int) -> None:
        """The gravest of the episodes gives the evidence."""
        lead = max(episodes, key=lambda episode: SEVERITIES.index(episode.rule.severity))
        incident.severity = max(incident.severity, lead.rule.severity, key=SEVERITIES.index)
        fields = incident.identity | {"can_id": _name(lead.can_id), "reason": lead.check}
        fields |= {"severity": incident.severity, "grade": incident.grade, **_fields(lead)}
        if len(ids := {episode.can_id for episode in episodes}) > 1:
            fields["can_ids"] = list(map(format_id, sorted(ids)))
        self.events.append(event("escalate", t_us, **fields))

    def _close(self, incident: Incident, t_us: int) -> None:
        while incident.unsent:
            self._escalate(incident, t_us)
        del self.open[incident.can_id]
        self._joined = {key: own for key, own in self._joined.items() if own is not incident}
        duration_s = (incident.last_us - incident.first_us) / US
        counts = {"duration_s": duration_s, "frames": incident.frames, "checks": incident.checks}
        self.events.append(
            event("clear", t_us, **incident.identity, grade=incident.grade, **counts)
        )


def _fields(episode: Episode) -> Event:
    """With the reason for its grade."""
    _, basis, why = episode.grade
    if not why:
        return dict(episode.fields)
    return {**episode.fields, "evidence": f"{episode.fields['evidence']}; {why}", "basis": basis}


def _key(episode: Episode) -> tuple[int, str, str]:
    return episode.can_id, episode.check, episode.rule.kind


def _name(can_id: int) -> str | None:
    return None if can_id == BUS else format_id(can_id)
