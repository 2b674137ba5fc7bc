"""What a reproduction runs."""

from __future__ import annotations

from dataclasses import dataclass

from firmware_py.model.features import WINDOW
from training.learning.options import MODELS

SEQUENCE, PRESENCE = "sequence", "presence"
METHODS = (*MODELS, SEQUENCE, PRESENCE)
LABEL_POLICIES = ("any", "majority", "last")


@dataclass(frozen=True)
class Plan:
    detectors: tuple[str, ...] = METHODS
    seeds: int = 5
    window: int = WINDOW
    fpr: float = 0.01
    labels: str = "any"
    importance: bool = False

    @property
    def subject(self) -> str | None:
        """The detector whose transfer and feature importance are studied."""
        return next((name for name in self.detectors if name in MODELS), None)
