"""Autoencoder: how badly a small network rebuilds a window through a bottleneck."""

from __future__ import annotations

import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPRegressor
from sklearn.preprocessing import StandardScaler

from firmware_py.frames import Array
from training.detectors.base import Detector

EPOCHS = 30


class Autoencoder(Detector):
    name = "autoencoder"
    most_windows = 20_000

    def _fit(self, windows: Array, seed: int) -> None:
        self.scaler = StandardScaler().fit(windows.astype(float))
        scaled, size = self.scaler.transform(windows.astype(float)), windows.shape[1]
        layers = (min(2 * size, 32), max(2, min(size // 3, 12)), min(2 * size, 32))
        self.network = MLPRegressor(
            hidden_layer_sizes=layers, learning_rate_init=3e-3, max_iter=EPOCHS, random_state=seed
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the epochs are a budget
            self.network.fit(scaled, scaled)

    def score(self, windows: Array) -> Array:
        scaled = self.scaler.transform(windows.astype(float))
        scores: Array = np.log1p(((self.network.predict(scaled) - scaled) ** 2).mean(axis=1))
        return scores
