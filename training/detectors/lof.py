"""Local outlier factor: how much sparser a window's surroundings are than its neighbours'."""

from __future__ import annotations

import numpy as np
from sklearn.neighbors import LocalOutlierFactor

from firmware_py.frames import Array
from training.detectors.base import Detector

NEIGHBOURS = 20


class Lof(Detector):
    name = "lof"
    most_windows = 2000  # every score measures the distance to each of them

    def _fit(self, windows: Array, seed: int) -> None:
        self.points = self._jittered(windows)
        self.lof = LocalOutlierFactor(NEIGHBOURS, algorithm="brute", novelty=True).fit(self.points)

    def score(self, windows: Array) -> Array:
        scores: Array = np.log1p(-self.lof.score_samples(windows.astype(float)))
        return scores
