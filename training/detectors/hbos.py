"""Histogram-based outlier score: how rare each of a window's features is, taken one by one."""

from __future__ import annotations

import numpy as np

from firmware_py.frames import Array
from training.detectors.base import Detector

BINS = 10


class Hbos(Detector):
    name = "hbos"
    most_windows = 200_000

    def _fit(self, windows: Array, seed: int) -> None:
        low, high = windows.min(axis=0).astype(float), windows.max(axis=0).astype(float)
        margin = 1e-6 * np.maximum(high - low, 1)
        self.edges = np.linspace(low - margin, high + margin, BINS + 1, axis=1)  # (features, 11)
        # One more bin at each end, which training leaves empty.
        counts = np.array([np.bincount(bins, minlength=BINS + 2) for bins in self._bins(windows).T])
        self.surprise = np.log((counts.max(axis=1, keepdims=True) + 1) / (counts + 1))

    def score(self, windows: Array) -> Array:
        scores: Array = self.surprise[np.arange(windows.shape[1]), self._bins(windows)].mean(axis=1)
        return scores

    def _bins(self, windows: Array) -> Array:
        pairs = zip(self.edges, windows.T, strict=True)
        return np.stack([edges.searchsorted(values) for edges, values in pairs], axis=1)
