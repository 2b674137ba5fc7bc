"""The part of a report that says what was tested, with what, and when."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element

from training.evaluation.provenance import Provenance, facts
from training.report.page import el, note, table

FILE_HEADER = "file", "seconds", "bytes", "SHA-256"
ENTRY_HEADER = "ID", "check", "signal", "bus", "until", "why"


def summary(found: Provenance) -> Element:
    bundle = f"Bundle {found['bundle']['digest']}, " if found["bundle"] else ""
    words = f"{bundle}pird-gateway {found['release']}, {found['date']}. "
    return el("p", words, el("a", "What was tested", href="#tested"), class_="note")


def section(found: Provenance) -> Iterator[Element]:
    yield el("h2", "What was tested", id="tested")
    yield el(
        "dl",
        (
            el(tag, text)
            for pair in facts(found)
            for tag, text in zip(("dt", "dd"), pair, strict=True)
        ),
    )
    yield from (el("h3", "Captures"), table(FILE_HEADER, map(_row, found["captures"]), digits=1))
    labels = {own["labels"]["sha256"]: own["labels"] for own in found["captures"] if own["labels"]}
    if labels:
        yield from (el("h3", "Their labels"), table(FILE_HEADER, map(_row, labels.values())))
    yield el("h3", "Training captures")
    yield table(FILE_HEADER, map(_row, found["training_captures"]), digits=1)
    if not all(own["sha256"] for own in found["training_captures"]):
        yield note("Those without a SHA-256 were no files, or an earlier release trained on them.")
    if found["suppressions"]:
        keys = "can_id", "reason", "signal", "channel", "until", "why"
        yield el("h3", "Suppressions in force")
        yield table(ENTRY_HEADER, ([own[key] for key in keys] for own in found["suppressions"]))


def _row(own: dict[str, Any]) -> list[object]:
    return [own["name"], own.get("seconds"), own["bytes"], own["sha256"]]
