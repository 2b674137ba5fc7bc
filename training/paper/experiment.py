"""Every run on one capture: each detector, raw against residual, for each seed."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from firmware_py.frames import Array
from firmware_py.host import progress
from firmware_py.model.features import FEATURES
from firmware_py.model.moments import moment_rows, residuals
from training.detectors import DETECTORS, Autoencoder, Detector
from training.learning.forest import fit_and_threshold
from training.learning.windows import Sums
from training.paper import baselines, metrics
from training.paper.datasets import Capture, Split
from training.paper.plan import PRESENCE, SEQUENCE, Plan

Row = dict[str, Any]
View = Callable[[Array], Array]  # rows of the windows -> what a detector sees of them

BLOCK = 1 << 15  # windows handled at a time
MAX_TRAINING_WINDOWS = 250_000
TRANSFER_WINDOWS = 20_000
READING_SHARE = 0.1  # of the time, roughly


@dataclass(frozen=True)
class Transfer:
    """A capture's residual model, and some of its attack windows for the other captures' models."""

    moments: Array
    detector: Detector
    threshold: float
    can_id: Array
    features: Array

    def recall_on(self, other: Transfer) -> float | None:
        if not len(other.can_id):
            return None
        z = residuals(other.features, self.moments, moment_rows(self.moments, other.can_id))
        return float(np.mean(self.detector.score(z) >= self.threshold))


@dataclass
class Findings:
    results: list[Row] = field(default_factory=list)
    paired: list[Row] = field(default_factory=list)
    importance: list[Row] = field(default_factory=list)
    transfer: Transfer | None = None


def run(capture: Capture, plan: Plan, name: str) -> Findings:
    """One detector's runs."""
    with progress.part(0, READING_SHARE):
        experiment = Experiment(capture, plan)
    with progress.part(READING_SHARE, 1):
        return experiment.run(name)


class Experiment:
    def __init__(self, capture: Capture, plan: Plan) -> None:
        self._plan, self._split = plan, capture.split(plan.window, plan.labels)
        self._label = {"capture": capture.name, "attack_type": capture.attack_type}
        windows = self._split.windows
        self._moments = _moments(self._split)
        self._test = np.arange(self._split.test_start, len(windows.t_us))
        self._attack, self._t_us = windows.attack[self._test], windows.t_us[self._test]

    def run(self, name: str) -> Findings:
        found = Findings()
        if name == PRESENCE:
            scores = baselines.presence_scores(self._split)
            found.results.append(self._result(name, "raw", 0, scores, scores > 0))
            return found
        views: dict[str, View] = {"raw": self._raw, "residual": self._residual}
        if name == SEQUENCE:
            rows = baselines.sequence_rows(self._split.windows.can_id)
            views = {key: _in_sequence(view, rows) for key, view in views.items()}
        for seed in progress.each(range(self._plan.seeds)):
            flagged = {}
            for representation, view in views.items():
                detector, threshold = self._fit(name, view, seed)
                scores = self._scores(detector, view)
                flagged[representation] = scores >= threshold
                found.results.append(
                    self._result(name, representation, seed, scores, scores >= threshold)
                )
            tests = metrics.paired_tests(self._attack, flagged["raw"], flagged["residual"], seed)
            found.paired.append({**self._label, "detector": name, "seed": seed, **tests})
            if seed == 0 and name == self._plan.subject:
                found.transfer = self._transfer(detector, threshold)
                if self._plan.importance:
                    found.importance = list(self._importance(detector, found.results[-1]))
        return found

    def _raw(self, rows: Array) -> Array:
        return np.nan_to_num(self._split.windows.features[rows])

    def _residual(self, rows: Array) -> Array:
        windows = self._split.windows
        own = moment_rows(self._moments, windows.can_id[rows])
        return residuals(windows.features[rows], self._moments, own)

    def _fit(self, name: str, view: View, seed: int) -> tuple[Detector, float]:
        rows = self._split.training[:: len(self._split.training) // MAX_TRAINING_WINDOWS + 1]
        kind = Autoencoder if name == SEQUENCE else DETECTORS[name]
        return fit_and_threshold(kind, view(rows), seed, self._plan.fpr)

    def _scores(self, detector: Detector, view: View) -> Array:
        return np.concatenate([detector.score(view(rows)) for rows in _blocks(self._test)])

    def _result(
        self, name: str, representation: str, seed: int, scores: Array, flagged: Array
    ) -> Row:
        run = {"detector": name, "representation": representation, "seed": seed}
        return {**self._label, **run, **metrics.figures(self._attack, scores, flagged, self._t_us)}

    def _transfer(self, detector: Detector, threshold: float) -> Transfer:
        rows, windows = self._test[self._attack], self._split.windows
        rows = rows[:: len(rows) // TRANSFER_WINDOWS + 1]
        return Transfer(
            self._moments, detector, threshold, windows.can_id[rows], windows.features[rows]
        )

    def _importance(self, detector: Detector, base: Row) -> Iterator[Row]:
        """What ROC-AUC loses when a feature is shuffled, and F1 when the model never had it."""
        rng = np.random.default_rng(0)
        for column, feature in enumerate(FEATURES):

            def shuffled(rows: Array, column: int = column) -> Array:
                z = self._residual(rows)
                z[:, column] = self._residual(rng.choice(self._test, len(rows)))[:, column]
                return z

            def without(rows: Array, column: int = column) -> Array:
                return np.delete(self._residual(rows), column, axis=1)

            scores = self._scores(detector, shuffled)
            permuted = metrics.figures(self._attack, scores, scores > np.inf, self._t_us)
            reduced, threshold = self._fit(detector.name, without, 0)
            scores = self._scores(reduced, without)
            left_out = metrics.figures(self._attack, scores, scores >= threshold, self._t_us)
            yield {
                **self._label,
                "feature": feature,
                "roc_auc_drop": _drop(base["roc_auc"], permuted["roc_auc"]),
                "f1_drop": _drop(base["f1"], left_out["f1"]),
            }


def _moments(split: Split) -> Array:
    windows = split.windows
    ids = np.unique(windows.can_id[split.calibration])
    parts = (
        Sums.of(
            windows.features[rows].astype(float), ids.searchsorted(windows.can_id[rows]), len(ids)
        )
        for rows in _blocks(split.calibration)
    )
    return Sums.merge(parts).moments(ids)


def _in_sequence(view: View, sequence_rows: Array) -> View:
    return lambda rows: view(sequence_rows[rows].ravel()).reshape(len(rows), -1)


def _blocks(rows: Array) -> list[Array]:
    return np.split(rows, range(BLOCK, len(rows), BLOCK))


def _drop(before: float | None, after: float | None) -> float | None:
    return None if before is None or after is None else before - after
