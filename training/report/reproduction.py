"""The reproduction page: the verdict, raw against residual for each attack type, and the tables."""

from __future__ import annotations

from collections.abc import Iterator
from xml.etree.ElementTree import Element

import numpy as np

from training.data import road
from training.paper import summary
from training.paper.summary import Row, groups, half_interval, mean
from training.report.chart import rows_chart
from training.report.page import document, el, note, table, verdict

LANES = {"raw": (0.02, 0.38), "residual": (-0.38, -0.02)}


def render(record: Row) -> str:
    return document(f"The paper's method on {record['dataset'].upper()}", _sections(record))


def _sections(record: Row) -> Iterator[Element]:
    yield verdict(summary.verdict(record))
    if record["dataset"] == "road":
        yield note(f"Captures and labels: {road.CREDIT}")
    for (attack_type,), results in groups(record["results"], "attack_type").items():
        yield el("h2", attack_type)
        yield _bars(results)
    for title, header, rows in summary.tables(record):
        yield el("h2", title)
        yield table(header, rows)


def _bars(results: list[Row]) -> Element:
    names = [name for (name,) in groups(results, "detector")]
    title = "raw features in grey, residuals in blue; whiskers are 95% intervals over seeds"
    chart = rows_chart(title, names, (0, 1), "F1", pitch=26)
    for (name, kind), runs in groups(results, "detector", "representation").items():
        f1, half = mean(runs, "f1"), half_interval(runs, "f1") or 0.0
        if f1 is not None:
            low, high = (edge - names.index(name) for edge in LANES[kind])
            chart.box((0, f1), (low, high), kind, f"{name}, {kind}: {f1:.3f}")
            chart.line(np.array([f1 - half, f1 + half]), np.full(2, (low + high) / 2), "whisker")
    return chart.svg
