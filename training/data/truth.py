"""Known attacks, and how a list of events measures up to them."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from operator import itemgetter

from firmware_py.events import Event
from firmware_py.frames import ID_MASK, US

GRACE_S = 1.0  # an alert this soon after an attack's end still finds it
RECOVERY_S = 5.0  # ECUs go on reporting faults for a while after an attack


@dataclass(frozen=True)
class Attack:
    kind: str
    start_us: int  # on the capture's own clock, both ends included
    end_us: int
    can_id: int | None  # None for an attack on the whole bus
    channel: str | None = None  # None: any


@dataclass(frozen=True)
class Incident:
    alert: Event
    start_s: float
    end_s: float
    escalations: tuple[Event, ...] = ()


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
    """Join alerts to their escalations and clears. One that never clears lasts until `end_s`."""
    alerts, ends, later = [], {}, defaultdict(list)
    for event in events:
        if event["event"] == "alert":
            alerts.append(event)
        elif event["event"] == "escalate":
            later[event["incident"]].append(event)
        elif event["event"] == "clear":
            ends[event["incident"]] = event["t"]
    return [
        Incident(a, a["t"], ends.get(a["incident"], end_s), tuple(later[a["incident"]]))
        for a in alerts
    ]


def judge(
    found: list[Incident], attacks: Sequence[Attack], start_s: float, end_s: float
) -> Verdict:
    """Benign time is all that lies outside the attacks and the recovery after each."""
    benign, free_s = [], start_s
    for attack in sorted(attacks, key=lambda attack: attack.start_us):
        benign.append((free_s, attack.start_us / US))
        free_s = max(free_s, attack.end_us / US + RECOVERY_S)
    benign = [(low, high) for low, high in [*benign, (free_s, end_s + 1e-6)] if low < high]
    disturbed = [(a.start_us / US, a.end_us / US + RECOVERY_S) for a in attacks]
    false = [i for i in found if not any(low <= i.start_s < high for low, high in disturbed)]
    alarm_s, reached_s = 0.0, -math.inf
    for incident in sorted(false, key=lambda incident: incident.start_s):
        since_s, reached_s = max(incident.start_s, reached_s), max(reached_s, incident.end_s)
        alarm_s += sum(max(0.0, min(high, reached_s) - max(low, since_s)) for low, high in benign)
    findings = [_find(attack, found) for attack in attacks]
    return Verdict(found, findings, false, sum(high - low for low, high in benign), alarm_s)


def _find(attack: Attack, found: list[Incident]) -> Finding:
    start_s, end_s = attack.start_us / US, attack.end_us / US + GRACE_S
    alerts = sum(start_s <= incident.start_s <= end_s for incident in found)
    said = [(incident.start_s, incident.alert) for incident in found]
    said += [(event["t"], event) for incident in found for event in incident.escalations]
    hits = [(t, e["reason"]) for t, e in said if start_s <= t <= end_s and _names(e, attack)]
    if not hits:
        return Finding(attack, None, None, alerts)
    t_s, reason = min(hits, key=itemgetter(0))
    return Finding(attack, t_s - start_s, reason, alerts)


def _names(alert: Event, attack: Attack) -> bool:
    if attack.channel and alert.get("channel", attack.channel) != attack.channel:
        return False
    can_id = attack.can_id
    named = filter(None, [alert["can_id"], *alert.get("can_ids", ()), *alert.get("suspects", ())])
    return can_id is None or can_id & ID_MASK in (int(name, 16) for name in named)
