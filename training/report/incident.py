"""One incident on the page: what was said, a plot, and the frames."""

from __future__ import annotations

from xml.etree.ElementTree import Element

import numpy as np

from firmware_py.events import Event
from firmware_py.frames import ERROR, US
from training.data.truth import Incident
from training.evaluation.excerpts import BEFORE_S, LONGEST_S
from training.evaluation.outcomes import Outcome
from training.report import plots
from training.report.frames import frames_table
from training.report.page import el, note
from training.report.traces import Scene, Trace, trace

AFTER_S = 2.0
MAX_ESCALATIONS = 16
PLOT_HEIGHT_IN = 2.7
LINE_POINTS = 600


def heading(incident: Incident) -> str:
    alert = incident.alert
    sender = f"from {alert['sender']}" if "sender" in alert else None
    subject = " ".join(filter(None, [alert["can_id"] or "The bus", alert.get("message"), sender]))
    return f"{subject}: {alert['reason']}" + " (anomaly)" * (not incident.is_alert)


def section(outcome: Outcome, incident: Incident, number: int) -> Element:
    alert, case = incident.alert, outcome.case
    frames, (first_s, last_s), origin_s = case.frames, case.span_s, case.origin_s
    from_s = max(incident.start_s - BEFORE_S, first_s)
    to_s = min(incident.end_s + AFTER_S, incident.start_s + LONGEST_S, last_s)
    on_the_wire = frames.is_data if alert["can_id"] else frames.can_id & ERROR == 0
    near = frames[on_the_wire & (frames.t_us >= from_s * US) & (frames.t_us <= to_s * US)]
    scene = Scene(alert, outcome.profile, near)
    figures = el("div", id=f"figures-{number}", class_="figures")
    if len(scene.own if alert["can_id"] else near):
        drawn = trace(scene)
        _plot(figures, drawn, origin_s, (from_s, incident.start_s, to_s), incident.is_alert)
        figures.append(frames_table(scene, origin_s, drawn.focus_us))
    false = ", a false alert" * (case.labelled and incident in outcome.verdict.false_alerts)
    when = f"{case.name}, at {incident.start_s - origin_s:.2f} s"
    signal = (
        f" ({alert['signal']} = {alert.get('value')} {alert.get('unit', '')}".rstrip() + ")"
        if "signal" in alert
        else ""
    )
    return el(
        "section",
        el("h3", heading(incident)),
        el("p", alert["evidence"] + signal),
        note(f"{when}; {alert['severity']}{false}"),
        (el("p", _escalation(event, origin_s)) for event in incident.escalations[:MAX_ESCALATIONS]),
        figures,
        id=f"incident-{number}",
    )


def _escalation(event: Event, origin_s: float) -> str:
    subject = " ".join(event.get("can_ids") or [event["can_id"] or "the bus"])
    return (
        f"Escalated at {event['t'] - origin_s:.2f} s by {event['reason']} on {subject} "
        f"({event['severity']}): {event['evidence']}"
    )


def _plot(
    holder: Element,
    drawn: Trace,
    origin_s: float,
    times_s: tuple[float, float, float],
    is_alert: bool,
) -> None:
    from_s, alert_s, to_s = (t_s - origin_s for t_s in times_s)
    t_s = drawn.t_us / US - origin_s
    with plots.figure(holder, drawn.title, PLOT_HEIGHT_IN) as axes:
        plots.dots(axes, t_s, drawn.values, "observed", drawn.bold)
        if drawn.normal is not None:
            axes.axhspan(*drawn.normal, fc=(plots.NORMAL, 0.2), ec=plots.NORMAL, label="expected")
        if drawn.expected is not None:
            some = slice(None, None, len(t_s) // LINE_POINTS + 1)
            axes.plot(
                t_s[some],
                np.asarray(drawn.expected)[some],
                color=plots.NORMAL,
                lw=1.3,
                label="expected",
            )
        colour, label = (plots.ALARM, "alert") if is_alert else (plots.UNUSUAL, "anomaly")
        axes.axvline(alert_s, color=colour, lw=1.2, label=label, zorder=1.9)
        axes.set_title(plots.label(drawn.title), loc="left", fontsize="medium")
        axes.set(xlabel="seconds into the capture", xlim=(from_s, max(to_s, from_s + 0.1)))
        axes.use_sticky_edges = False
        axes.margins(y=0.08)
        if drawn.levels:
            axes.set_yticks(range(len(drawn.levels)), drawn.levels)
            axes.set_ylim(-0.5, len(drawn.levels) - 0.5)
        axes.grid()
