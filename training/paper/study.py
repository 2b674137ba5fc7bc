"""Runs the experiments on a dataset, and gathers them into one JSON-ready record."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from firmware_py.host import progress
from training.learning.parallel import run_all
from training.paper.datasets import Capture
from training.paper.experiment import READING_SHARE, Experiment, Findings, run
from training.paper.plan import Plan


def study(dataset: str, captures: Sequence[Capture], plan: Plan) -> dict[str, Any]:
    if dataset == "road":
        jobs = [(capture, plan, name) for capture in captures for name in plan.detectors]
        found = run_all("reproducing", run, jobs, heavy=True)
    else:
        found = _one_at_a_time(captures, plan)
    models = {f.results[0]["capture"]: f.transfer for f in found if f.transfer}
    return {
        "dataset": dataset,
        "plan": asdict(plan),
        "results": [row for f in found for row in f.results],
        "paired": [row for f in found for row in f.paired],
        "importance": [row for f in found for row in f.importance],
        "transfer": [
            {
                "detector": plan.subject,
                "trained_on": a,
                "tested_on": b,
                "recall": own.recall_on(other),
            }
            for a, own in models.items()
            for b, other in models.items()
        ],
    }


def _one_at_a_time(captures: Sequence[Capture], plan: Plan) -> list[Findings]:
    """An HCRL file takes long to read, and a good part of the memory allowed."""
    found = []
    for capture in progress.each(captures):
        with progress.part(0, READING_SHARE):
            experiment = Experiment(capture, plan)
        with progress.part(READING_SHARE, 1):
            found += [experiment.run(name) for name in progress.each(plan.detectors)]
        del experiment
    return found
