"""One-class SVM: how far a window lies outside the boundary drawn round the benign ones."""

from __future__ import annotations

from sklearn.svm import OneClassSVM

from firmware_py.frames import Array
from training.detectors.base import Detector

NU = 0.05  # also the least share of the sample kept as support vectors, which sets the cost


class Ocsvm(Detector):
    name = "ocsvm"
    most_windows = 4000  # fitting is quadratic

    def _fit(self, windows: Array, seed: int) -> None:
        self.gamma = 1 / (windows.shape[1] * (float(windows.var(dtype=float)) or 1))
        self.svm = OneClassSVM(nu=NU, gamma=self.gamma).fit(windows)

    def score(self, windows: Array) -> Array:
        scores: Array = 1 - self.svm.score_samples(windows) / self.svm.dual_coef_.sum()
        return scores
