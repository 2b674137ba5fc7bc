"""Known attacks, and how a list of events measures up to them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from firmware_py.events import Event
from firmware_py.frames import ID_MASK, US

GRACE_S = 1.0  # an alert this soon after an attack's end still finds it


@dataclass(frozen=True)
class Attack:
    kind: str
    start_us: int  # on the capture's own clock, both ends included
    end_us: int
    can_id: int | None  # None for an attack on the whole bus


@dataclass(frozen=True)
class Incident:
    alert: Event
    start_s: float
    end_s: float


@dataclass(frozen=True)
class Finding:
    attack: Attack
    delay_s: float | None  # None: missed
    reason: str | None
    alerts: int  # on any ID while it lasted


@dataclass(frozen=True)
class Verdict:
    incidents: list[Incident]
    findings: list[Finding]
    false_alerts: list[Incident]
    benign_s: float
    alarm_s: float  # of `benign_s`


def incidents(events: Iterable[Event], end_s: float) -> list[Incident]:
    """Pair alerts with their clears. One that never clears lasts until `end_s`."""
    alerts, ends = [], {}
    for event in events:
        if event["event"] == "alert":
            alerts.append(event)
        elif event["event"] == "clear":
            ends[event["incident"]] = event["t"]
    return [Incident(alert, alert["t"], ends.get(alert["incident"], end_s)) for alert in alerts]


def judge(
    found: list[Incident], attacks: Sequence[Attack], start_s: float, end_s: float
) -> Verdict:
    """Only the time before the first attack counts as benign: a vehicle takes a while to recover."""
    benign_end_s = min((attack.start_us / US for attack in attacks), default=end_s + 1e-6)
    false = [incident for incident in found if incident.start_s < benign_end_s]
    alarm_s, reached_s = 0.0, start_s
    for incident in false:
        until_s = min(incident.end_s, benign_end_s)
        alarm_s += max(0.0, until_s - max(incident.start_s, reached_s))
        reached_s = max(reached_s, until_s)
    findings = [_find(attack, found) for attack in attacks]
    return Verdict(found, findings, false, benign_end_s - start_s, alarm_s)


def _find(attack: Attack, found: list[Incident]) -> Finding:
    start_s, end_s = attack.start_us / US, attack.end_us / US + GRACE_S
    during = [incident for incident in found if start_s <= incident.start_s <= end_s]
    hit = next((incident for incident in during if _names(incident.alert, attack.can_id)), None)
    if hit is None:
        return Finding(attack, None, None, len(during))
    return Finding(attack, hit.start_s - start_s, hit.alert["reason"], len(during))


def _names(alert: Event, can_id: int | None) -> bool:
    return can_id is None or int(alert["can_id"] or "-1", 16) == can_id & ID_MASK
