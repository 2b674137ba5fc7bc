"""What a user can choose about training."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from firmware_py.checks import CHECKS

MODELS = ("iforest", "ocsvm", "lof", "hbos", "elliptic", "autoencoder")


@dataclass(frozen=True)
class Options:
    model: str = "iforest"
    checks: tuple[str, ...] = tuple(CHECKS)
    paper: bool = False
    k: int = 10
    seed: int = 0
    false_alerts_per_hour: float = 0.1  # the forest's budget on held-out traffic
    channel: str | None = None
    dbc: Path | None = None
