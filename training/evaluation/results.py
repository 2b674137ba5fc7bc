"""An evaluation's figures as JSON, and the limits that a release of a bundle must keep."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from statistics import median
from typing import Any

from firmware_py.frames import format_id
from training.data.rates import poisson_upper_bound
from training.data.truth import Finding
from training.evaluation.journal import UNKNOWN, Comparison
from training.evaluation.limits import Limit
from training.evaluation.outcomes import Evaluation, Outcome, awake_s
from training.evaluation.simulation import Attempt, Simulation

Figures = dict[str, Any]


def figures(
    evaluation: Evaluation, simulations: Sequence[Simulation], comparison: Comparison | None
) -> Figures:
    benign = evaluation.benign
    seconds = awake_s(benign)
    false = sum(len(outcome.verdict.false_alerts) for outcome in benign)
    findings = [f for outcome in evaluation.outcomes for f in outcome.verdict.findings]
    hourly = (false, poisson_upper_bound(false))
    rate, bound = (round(3600 * count / seconds, 3) if seconds else None for count in hourly)
    return {
        "method": evaluation.method,
        "benign": {
            "seconds": round(seconds, 3),
            "false_alerts": false,
            "per_hour": rate,
            "bound_per_hour": bound,
            "anomalies": sum(len(outcome.verdict.anomalies) for outcome in benign),
        },
        "attacks": _found(findings),
        "captures": list(map(_capture, evaluation.outcomes)),
        "simulated": list(map(_simulation, simulations)),
        "journal": comparison and _journal(comparison),
    }


def _found(attacks: Sequence[Finding] | Sequence[Attempt]) -> Figures:
    delays_s = [attack.delay_s for attack in attacks if attack.delay_s is not None]
    return {
        "total": len(attacks),
        "found": len(delays_s),
        "noticed": sum(attack.noticed_s is not None for attack in attacks),
        "median_delay_ms": round(1000 * median(delays_s)) if delays_s else None,
    }


def _capture(outcome: Outcome) -> Figures:
    verdict = outcome.verdict
    return {
        "name": outcome.case.name,
        "bus": outcome.bus,
        "labelled": outcome.case.labelled,
        "unjudged": outcome.unjudged,
        "other_bus": any(notice["reason"] == "bundle_mismatch" for notice in outcome.notices),
        "benign_seconds": round(outcome.awake_s, 3),
        "false_alerts": [incident.alert for incident in verdict.false_alerts],
        "anomalies": [incident.alert for incident in verdict.anomalies],
        "attacks": [
            {
                "kind": finding.attack.kind,
                "can_id": None if (i := finding.attack.can_id) is None else format_id(i),
                "found_by": finding.reason,
                "delay_ms": None if finding.delay_s is None else round(1000 * finding.delay_s),
                "noticed_by": finding.noticed_by,
            }
            for finding in verdict.findings
        ],
    }


def _simulation(simulation: Simulation) -> Figures:
    kinds = dict.fromkeys(attempt.kind for attempt in simulation.attempts)
    claims = ("attack", "claimed", "alert", "anomaly", "nothing")
    return {
        "bus": simulation.bus,
        **_found(simulation.attempts),
        "kinds": {k: _found([a for a in simulation.attempts if a.kind == k]) for k in kinds},
        "claims": [dict(zip(claims, row, strict=False)) for row in simulation.by_claim()],
        "broken_claims": simulation.broken_claims(),
    }


def _journal(comparison: Comparison) -> Figures:
    return {
        "unreproduced_alerts": comparison.unproven_alerts,
        "damage": comparison.damage,
        "incidents": [
            {"event": event, "now": None if now == UNKNOWN else now, "detail": detail}
            for event, now, detail in comparison.reruns
        ],
    }


def failures(found: Figures, most_false: Limit | None, least_found: Limit | None) -> Iterator[str]:
    """A limit that nothing put to the test is not kept."""
    if most_false is not None:
        yield from _too_many_false(found, most_false)
    if least_found is not None:
        parts = [found["attacks"], *found["simulated"]]
        total, count = (sum(part[name] for part in parts) for name in ("total", "found"))
        if not total:
            yield "no attack was tried; give labelled captures, or add --simulate"
        elif (100 * count / total if least_found.unit else count) < least_found.number:
            yield f"{count} of {total} attacks were found, and the limit is {least_found}"


def _too_many_false(found: Figures, limit: Limit) -> Iterator[str]:
    if damage := (found["journal"] or {}).get("damage"):
        yield f"the journal is damaged, and may have had more alerts: {damage[0]}"
    if others := [capture["name"] for capture in found["captures"] if capture["other_bus"]]:
        yield f"the bundle does not fit {others[0]}, so alerts were off there"
    seconds, unproven = (
        found["benign"]["seconds"],
        (found["journal"] or {}).get("unreproduced_alerts", 0),
    )
    count = found["benign"]["false_alerts"] + unproven
    if not seconds:
        yield "no benign traffic was judged"
    elif (3600 * count / seconds if limit.unit else count) > limit.number:
        among = f" ({unproven} of the journal's that could not be reproduced)" * bool(unproven)
        yield f"{count} false alert(s){among} in {seconds:,.0f} s, and the limit is {limit}"
