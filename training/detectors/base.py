"""The interface of a detector."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from firmware_py.frames import Array

JITTER = 1e-3  # of each feature's spread


class Detector(ABC):
    """Fitted on construction, to benign windows of shape (windows, features)."""

    name: ClassVar[str]
    most_windows: ClassVar[int]  # it is fitted on a random sample of this many
    # Its score stops rising at the edge of what it was fitted on, unless points lie further out.
    needs_background: ClassVar[bool] = False

    def __init__(self, windows: Array, seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        if len(windows) > self.most_windows:
            windows = windows[np.sort(self.rng.choice(len(windows), self.most_windows, False))]
        self.windows = windows
        self._fit(windows, seed)

    @abstractmethod
    def _fit(self, windows: Array, seed: int) -> None: ...

    @abstractmethod
    def score(self, windows: Array) -> Array: ...

    def _jittered(self, windows: Array) -> Array:
        """Repeated windows and constant features make densities infinite; noise cures it."""
        spread = windows.std(axis=0, dtype=float)
        noise = self.rng.standard_normal(windows.shape)
        jittered: Array = windows + JITTER * np.where(spread > 0, spread, 1) * noise
        return jittered
