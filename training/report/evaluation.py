"""The evaluation page: the verdict, a timeline, a plot for each incident, and the coverage."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING
from xml.etree.ElementTree import Element

import numpy as np

from firmware_py.cli.display import notice_text
from firmware_py.decide import names
from firmware_py.frames import US, format_id
from firmware_py.model.profile import Profile
from training.data import road
from training.data.truth import Incident
from training.evaluation import journal
from training.evaluation.excerpts import MAX_PLOTS
from training.evaluation.outcomes import FALSE_HEADER, HEADER, Evaluation, Outcome
from training.evaluation.provenance import Provenance
from training.evaluation.simulation import CLAIM_HEADER, ID_HEADER, KIND_HEADER, Simulation
from training.learning import threats
from training.learning.coverage import bus_checks, coverage
from training.report import plots, provenance
from training.report.entries import suppression_file
from training.report.incident import section
from training.report.page import document, el, note, table, verdict

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

MAX_NOTICES = 200
MAX_ROWS, ROW_IN = 40, 0.36  # of the timeline


def render(
    evaluation: Evaluation,
    name: str,
    simulations: Sequence[Simulation] = (),
    comparison: journal.Comparison | None = None,
    tested: Provenance | None = None,
) -> str:
    content = list(_sections(evaluation, simulations, comparison))
    if tested:
        content = [provenance.summary(tested), *content, *provenance.section(tested)]
    return document(f"Evaluation of {name}", [*content, *_protection(evaluation.outcomes)])


def entries_of(evaluation: Evaluation) -> str:
    """The suppression file for the incidents that the page shows."""
    return suppression_file(_incidents(evaluation)[:MAX_PLOTS])


def _incidents(evaluation: Evaluation) -> list[tuple[Outcome, Incident]]:
    return [(o, incident) for o in evaluation.outcomes for incident in o.verdict.incidents]


def _sections(
    evaluation: Evaluation, simulations: Sequence[Simulation], comparison: journal.Comparison | None
) -> Iterator[Element]:
    outcomes = evaluation.outcomes
    yield verdict([*(comparison.sentences() if comparison else ()), *evaluation.sentences()])
    yield note(evaluation.method)
    if any(outcome.case.from_road for outcome in outcomes):
        yield note(f"Captures and labels: {road.CREDIT}")
    yield el("h2", "Timeline")
    yield _timeline(outcomes)
    yield el("h2", "Incidents")
    found = _incidents(evaluation)
    for number, (outcome, incident) in enumerate(found[:MAX_PLOTS]):
        yield section(outcome, incident, number)
    if not 0 < len(found) <= MAX_PLOTS:
        yield note(f"The first {MAX_PLOTS} of {len(found)} are shown." if found else "None.")
    if found:
        (entries := el("pre")).text = entries_of(evaluation)
        yield el("details", el("summary", "If they are harmless: a --suppress file"), entries)
    if comparison:
        yield from (el("h2", "The gateway's journal"), table(journal.HEADER, comparison.rows()))
    yield el("h2", "Results")
    yield table(HEADER, evaluation.rows())
    if false := list(evaluation.false_alert_rows()):
        yield el("h2", "False alerts and anomalies, if traffic without labels is benign")
        yield table(FALSE_HEADER, false, digits=1)
    for simulation in simulations:
        yield from (el("h2", "Simulated attacks"), note(simulation.sentence()))
        yield from (table(KIND_HEADER, simulation.by_kind()), table(ID_HEADER, simulation.by_id()))
        yield table(CLAIM_HEADER, simulation.by_claim())
        yield from map(note, simulation.claim_sentences())
    notices = [
        (o.case.name, f"{event['t'] - o.case.origin_s:.1f}", event["reason"], notice_text(event))
        for o in outcomes
        for event in o.notices
    ]
    if notices:
        yield el("h2", "Notices")
        yield table(("capture", "at s", "reason", "detail"), notices[:MAX_NOTICES])


def _protection(outcomes: list[Outcome]) -> Iterator[Element]:
    yield el("h2", "What an attack would raise")
    for bus in dict.fromkeys(outcome.bus for outcome in outcomes):
        own = [outcome for outcome in outcomes if outcome.bus == bus]
        yield from [el("h3", f"The bus {bus}")] if bus else []
        if any(outcome.profile is not own[0].profile for outcome in own):
            yield note(f"Each recording has a profile of its own. This is {own[0].case.name}'s.")
        yield from _coverage(own[0].profile)


def _timeline(outcomes: list[Outcome]) -> Element:
    """Of many captures, those in which something happened."""
    first = np.cumsum([0, *(len(outcome.verdict.incidents) for outcome in outcomes)]).tolist()
    shown = [
        n
        for n, o in enumerate(outcomes)
        if len(outcomes) <= MAX_ROWS or o.verdict.incidents or o.case.attacks
    ][:MAX_ROWS]
    holder, title = el("div", id="timeline", class_="figures"), "known attacks and open incidents"
    with plots.figure(holder, title, 0.95 + ROW_IN * len(shown)) as axes:
        for row, outcome in enumerate(outcomes[n] for n in shown):
            _timeline_row(axes, -row, outcome, first[shown[row]])
        keys = {"known attack": plots.TRUTH, "alert": plots.ALARM, "anomaly": plots.UNUSUAL}
        for name, colour in keys.items():
            axes.fill([], [], color=colour, label=name)
        axes.set(xlabel="seconds", yticks=[], ylim=(0.7 - max(len(shown), 1), 0.8), xlim=(0, None))
        axes.spines["left"].set_visible(False)
    return holder


def _timeline_row(axes: Axes, y: int, outcome: Outcome, first_number: int) -> None:
    (start_s, end_s), origin_s = outcome.case.span_s, outcome.case.origin_s
    least_s = (end_s - start_s) / 200

    def bar(from_s: float, to_s: float, height: float, colour: str, alpha: float = 1) -> Artist:
        width = max(to_s - from_s, least_s)
        return axes.barh(y, width, height, from_s - origin_s, color=colour, alpha=alpha).patches[0]

    axes.text(0, y + 0.28, plots.label(outcome.case.name), clip_on=False, in_layout=False)
    bar(start_s, end_s, 0.36, plots.GREY, 0.2)
    for attack in outcome.case.attacks[:MAX_PLOTS]:
        bar(attack.start_us / US, attack.end_us / US, 0.36, plots.TRUTH, 0.6)
    for number, incident in enumerate(outcome.verdict.incidents[:MAX_PLOTS], first_number):
        box = bar(
            incident.start_s,
            incident.end_s,
            0.16,
            plots.ALARM if incident.is_alert else plots.UNUSUAL,
        )
        box.set_url(f"#incident-{number}" if number < MAX_PLOTS else "#timeline")


def _coverage(profile: Profile) -> Iterator[Element]:
    if claims := threats.claims(profile):
        yield table(threats.TALLY_HEADER, threats.tally(claims))
        yield el("p", threats.bus_sentence(profile))
        yield table(threats.ID_HEADER, threats.by_id(profile))
    yield el("h3", "Which checks are armed on which IDs")
    armed, ids, named = coverage(profile), profile.ids, names.Names(profile)
    counts = ", ".join(f"{name} {column.sum()}" for name, column in armed.items())
    whole = ", ".join(bus_checks(profile))
    yield el(
        "p", f"Of {len(ids)} trained IDs: {counts}." + f" The whole bus: {whole}." * bool(whole)
    )
    rows = (
        [
            f"{format_id(can_id := int(row['can_id']))} {named.of(can_id)[0]}",
            f"{row['period_us'] / 1000:.0f}" if row["period_us"] else None,
            *("\N{BLACK CIRCLE}" * bool(column[slot]) for column in armed.values()),
        ]
        for slot, row in enumerate(ids)
    )
    yield table(("ID", "period ms", *armed), rows)
