"""The evaluation page: the verdict, a timeline, a plot for each incident, and the coverage."""

from __future__ import annotations

from collections.abc import Iterator
from xml.etree.ElementTree import Element

import numpy as np

from firmware_py.engine import names
from firmware_py.events import Event
from firmware_py.frames import US, format_id
from firmware_py.model.profile import Profile
from training.data import road
from training.data.truth import Incident
from training.evaluation.outcomes import HEADER, Evaluation, Outcome
from training.learning.coverage import BUS_CHECKS, coverage
from training.report.chart import Chart, rows_chart
from training.report.page import document, el, note, table, verdict
from training.report.traces import Scene, trace

BEFORE_S, AFTER_S, LONGEST_S = 6.0, 2.0, 30.0
MAX_PLOTS = 60
MAX_NOTICES = 200
PLOT_HEIGHT = 190


def render(evaluation: Evaluation, name: str) -> str:
    return document(f"Evaluation of {name}", _sections(evaluation))


def _sections(evaluation: Evaluation) -> Iterator[Element]:
    outcomes = evaluation.outcomes
    yield verdict(evaluation.sentences())
    yield note(evaluation.method)
    if any(o.case.attacks and o.case.attacks[0].kind in road.KINDS for o in outcomes):
        yield note(f"Captures and labels: {road.CREDIT}")
    yield el("h2", "Timeline")
    yield _timeline(outcomes)
    yield el("h2", "Incidents")
    found = [(outcome, incident) for outcome in outcomes for incident in outcome.verdict.incidents]
    for number, (outcome, incident) in enumerate(found[:MAX_PLOTS]):
        yield _incident(outcome, incident, number)
    if not 0 < len(found) <= MAX_PLOTS:
        yield note(f"The first {MAX_PLOTS} of {len(found)} are shown." if found else "None.")
    yield el("h2", "Results")
    yield table(HEADER, evaluation.rows())
    notices = [
        (o.case.name, f"{event['t'] - o.case.span_s[0]:.1f}", event["reason"], event["detail"])
        for o in outcomes
        for event in o.notices
    ]
    if notices:
        yield el("h2", "Notices")
        yield table(("capture", "at s", "reason", "detail"), notices[:MAX_NOTICES])
    yield el("h2", "Which checks protect which IDs")
    if any(outcome.profile is not outcomes[0].profile for outcome in outcomes):
        yield note(f"Each recording has a profile of its own. This is {outcomes[0].case.name}'s.")
    yield from _coverage(outcomes[0].profile)


def _timeline(outcomes: list[Outcome]) -> Element:
    longest_s = max(end_s - start_s for start_s, end_s in (o.case.span_s for o in outcomes))
    title = "known attacks in amber, open incidents in red"
    chart = rows_chart(title, [o.case.name for o in outcomes], (0, longest_s), "seconds")
    number = 0
    for row, outcome in enumerate(outcomes):
        start_s, end_s = outcome.case.span_s
        tall, thin = (-row - 0.4, -row + 0.4), (-row - 0.14, -row + 0.14)
        chart.box((0, end_s - start_s), tall, "track")
        for attack in outcome.case.attacks:
            span = (attack.start_us / US - start_s, attack.end_us / US - start_s)
            chart.box(span, tall, "truth", attack.kind)
        for incident in outcome.verdict.incidents:
            span = (incident.start_s - start_s, incident.end_s - start_s)
            box = chart.box(span, thin, "alarm", _heading(incident))
            if number < MAX_PLOTS:
                chart.svg.remove(box)
                chart.svg.append(el("a", box, href=f"#incident-{number}"))
            number += 1
    return chart.svg


def _heading(incident: Incident) -> str:
    alert = incident.alert
    sender = f"from {alert['sender']}" if "sender" in alert else None
    subject = " ".join(filter(None, [alert["can_id"] or "The bus", alert.get("message"), sender]))
    return f"{subject}: {alert['reason']}"


def _incident(outcome: Outcome, incident: Incident, number: int) -> Element:
    alert, case = incident.alert, outcome.case
    false = ", a false alert" * (case.labelled and incident in outcome.verdict.false_alerts)
    when = f"{case.name}, at {incident.start_s - case.span_s[0]:.2f} s{false}"
    signal = ""
    if "signal" in alert:
        signal = (
            f" ({alert['signal']} = {alert.get('value')} {alert.get('unit', '')}".rstrip() + ")"
        )
    return el(
        "section",
        el("h3", _heading(incident)),
        el("p", alert["evidence"] + signal),
        note(when),
        *(
            el("p", _escalation(event, case.span_s[0]))
            for event in incident.escalations[:MAX_PLOTS]
        ),
        _plot(outcome, incident),
        id=f"incident-{number}",
    )


def _escalation(event: Event, origin_s: float) -> str:
    subject = " ".join(event.get("can_ids") or [event["can_id"] or "the bus"])
    return (
        f"Escalated at {event['t'] - origin_s:.2f} s by {event['reason']} on {subject} "
        f"({event['severity']}): {event['evidence']}"
    )


def _plot(outcome: Outcome, incident: Incident) -> Element:
    frames, (origin_s, last_s) = outcome.case.frames, outcome.case.span_s
    from_s = max(incident.start_s - BEFORE_S, origin_s)
    to_s = min(incident.end_s + AFTER_S, incident.start_s + LONGEST_S, last_s)
    near = frames[frames.is_data & (frames.t_us >= from_s * US) & (frames.t_us <= to_s * US)]
    drawn = trace(Scene(incident.alert, outcome.profile, near))
    expected = () if drawn.expected is None else drawn.expected
    heights = np.concatenate([drawn.values, drawn.normal or (), expected]).astype(float)
    low, high = (heights.min(), heights.max()) if len(heights) else (0.0, 1.0)
    margin = 0.08 * (high - low) or 1.0
    x, y = (from_s - origin_s, to_s - origin_s), (low - margin, high + margin)
    legend = "; learned normal in green" * (drawn.normal is not None or len(expected) > 0)
    chart = Chart(f"{drawn.title}{legend}; alert in red", x, y, PLOT_HEIGHT)
    chart.x_axis("seconds")
    chart.y_axis()
    t_s = drawn.t_us / US - origin_s
    if drawn.normal is not None:
        chart.box(x, drawn.normal, "normal")
    if drawn.expected is not None:
        chart.line(t_s, drawn.expected, "expected")
    chart.dots(t_s, drawn.values)
    chart.box((incident.start_s - origin_s,) * 2, y, "alarm")
    return chart.svg


def _coverage(profile: Profile) -> Iterator[Element]:
    armed, ids = coverage(profile), profile.ids
    messages = {
        row["can_id"]: names.text(row["name"]) for row in profile.tables.get("messages", ())
    }
    counts = ", ".join(f"{name} {column.sum()}" for name, column in armed.items())
    whole = " and ".join(name for name in BUS_CHECKS if name in profile.checks)
    yield el(
        "p", f"Of {len(ids)} trained IDs: {counts}." + f" The whole bus: {whole}." * bool(whole)
    )
    rows = (
        [
            f"{format_id(int(row['can_id']))} {messages.get(row['can_id'], '')}",
            f"{row['period_us'] / 1000:.0f}" if row["period_us"] else None,
            *("\N{BLACK CIRCLE}" * bool(column[slot]) for column in armed.values()),
        ]
        for slot, row in enumerate(ids)
    )
    yield table(("ID", "period ms", *armed), rows)
