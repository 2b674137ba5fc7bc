"""The reproduction page: the verdict, raw against residual for each attack type, and the tables."""

from __future__ import annotations

from collections.abc import Iterator
from xml.etree.ElementTree import Element

import numpy as np

from training.data import road
from training.paper import summary
from training.paper.summary import Row, groups, half_interval, mean
from training.report import plots
from training.report.page import document, el, note, table, verdict

LANES = {"raw": (0.02, 0.38), "residual": (-0.38, -0.02)}
ROW_IN = 0.35


def render(record: Row) -> str:
    return document(f"The paper's method on {record['dataset'].upper()}", _sections(record))


def _sections(record: Row) -> Iterator[Element]:
    yield verdict(summary.verdict(record))
    if record["dataset"] == "road":
        yield note(f"Captures and labels: {road.CREDIT}")
    by_attack = groups(record["results"], "attack_type")
    for number, ((attack_type,), results) in enumerate(by_attack.items()):
        yield el("h2", attack_type)
        yield _bars(results, f"attack-{number}")
    for title, header, rows in summary.tables(record):
        yield el("h2", title)
        yield table(header, rows)


def _bars(results: list[Row], name: str) -> Element:
    detectors = [detector for (detector,) in groups(results, "detector")]
    holder = el("div", id=name, class_="figures")
    with plots.figure(holder, "F1 by detector", 1.1 + ROW_IN * len(detectors)) as axes:
        for kind, (low, high) in LANES.items():
            colour = plots.GREY if kind == "raw" else plots.SEEN
            axes.fill([], [], color=colour, label=kind)
            for (detector, own), runs in groups(results, "detector", "representation").items():
                if own == kind and (f1 := mean(runs, "f1")) is not None:
                    y, half = low - detectors.index(detector), half_interval(runs, "f1") or 0.0
                    axes.barh(
                        y, f1, high - low, align="edge", color=colour, xerr=half, ecolor=plots.TRUTH
                    )
        axes.set_yticks(-np.arange(len(detectors)), [plots.label(d, 16) for d in detectors])
        axes.set(xlim=(0, 1), xlabel="F1, with 95% intervals over seeds")
        axes.grid(axis="x")
    return holder
