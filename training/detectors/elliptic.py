"""Elliptic envelope: a window's Mahalanobis distance under a robust covariance."""

from __future__ import annotations

import warnings

import numpy as np
from sklearn.covariance import EllipticEnvelope

from firmware_py.frames import Array
from training.detectors.base import Detector

SUPPORT_FRACTION = 0.9


class Elliptic(Detector):
    name = "elliptic"
    most_windows = 3000

    def _fit(self, windows: Array, seed: int) -> None:
        self.envelope = EllipticEnvelope(support_fraction=SUPPORT_FRACTION, random_state=seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # raw features differ in scale by 1e7, and it says so
            self.envelope.fit(self._jittered(windows))

    def score(self, windows: Array) -> Array:
        scores: Array = np.log1p(self.envelope.mahalanobis(windows.astype(float)))
        return scores
