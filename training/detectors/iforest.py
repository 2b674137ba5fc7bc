"""Isolation Forest: how few random splits set a window apart."""

from __future__ import annotations

from sklearn.ensemble import IsolationForest

from firmware_py.frames import Array
from training.detectors.base import Detector

TREES = 200
SAMPLES_PER_TREE = 256


class IForest(Detector):
    name = "iforest"
    most_windows = 200_000
    needs_background = True

    def _fit(self, windows: Array, seed: int) -> None:
        samples = min(SAMPLES_PER_TREE, len(windows))
        self.forest = IsolationForest(n_estimators=TREES, max_samples=samples, random_state=seed)
        self.forest.fit(windows)

    def score(self, windows: Array) -> Array:
        scores: Array = -self.forest.score_samples(windows)
        return scores
