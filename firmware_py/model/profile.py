"""What was learned about one vehicle, in memory: the engine's whole input besides the frames."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from firmware_py.frames import Array

Scorer = Callable[[Array], Array]  # (windows, features) float32 -> (windows,), higher is odder

IDS = np.dtype(
    [
        ("can_id", "<u4"),
        ("frames", "<u4"),
        ("period_us", "<u4"),  # 0 for an ID that keeps no schedule
        ("jitter_us", "<u4"),  # how far a gap strays from the period, at the 99th percentile
    ]
)

# A row says that a check has earned the grade of alert on an ID, and by what.
PROOFS = np.dtype(
    [
        ("can_id", "<u4"),
        ("check", "S12"),
        ("basis", "u1"),  # PROVEN_STRUCTURE or TRACK_RECORD
        ("seconds", "<u4"),  # of traffic behind it
    ]
)
PROVEN_STRUCTURE, TRACK_RECORD = 1, 2

# How each rule did on held-out parts of the training. Only export reads it.
HELD_OUT = np.dtype(
    [
        ("can_id", "<u4"),
        ("check", "S12"),
        ("seconds", "<u4"),  # armed with the vehicle on
        ("recorded_seconds", "<u4"),  # of those, in drives that a gateway recorded
        ("fired", "<u4"),
    ]
)
READY, NOT_READY = "ready", "not ready"


@dataclass(frozen=True)
class Model:
    """The anomaly model over residuals, and how its scores become flags."""

    score: Scorer
    features: tuple[str, ...]
    threshold: float
    k: int
    paper: bool
    inputs: Callable[[Array], Array] = np.asarray  # from residuals, what `score` is given


@dataclass(frozen=True)
class Profile:
    checks: tuple[str, ...]
    tables: Mapping[str, Array]  # by name: `ids`, `moments`, one for each check, and DBC names
    model: Model | None = None
    origin: Mapping[str, Any] = field(default_factory=dict)
    digest: str = ""  # the start of the SHA-256 of the manifest of the bundle that it came from
    graded: bool = False  # it gives anomalies as well as alerts; otherwise every incident alerts

    @property
    def paper(self) -> bool:
        return self.model is not None and self.model.paper

    @property
    def ids(self) -> Array:
        """The trained IDs, sorted. An ID's row here is its slot."""
        return self.tables["ids"]

    def by_slot(self, table: str) -> tuple[Array, Array]:
        """Spread a table into (slots, most rows of one ID), and say which places are filled."""
        rows = self.tables[table]
        slot = self.ids["can_id"].searchsorted(rows["can_id"])
        column = np.arange(len(rows)) - slot.searchsorted(slot)
        spread = np.zeros((len(self.ids), column.max(initial=0) + 1), rows.dtype)
        filled = np.zeros(spread.shape, bool)
        spread[slot, column], filled[slot, column] = rows, True
        return spread, filled

    def one_by_slot(self, table: str) -> tuple[Array, Array]:
        """`by_slot` for a table with at most one row for each ID."""
        spread, filled = self.by_slot(table)
        return spread[:, 0], filled[:, 0]


UNTRAINED = Profile((), {"ids": np.zeros(0, IDS)})  # for a gateway that only records


def verdict_of(origin: Any) -> str | None:
    """READY or NOT_READY; None for a bundle from before export gave a verdict."""
    readiness = origin.get("readiness") if isinstance(origin, Mapping) else None
    verdict = readiness.get("verdict") if isinstance(readiness, Mapping) else None
    return verdict if verdict in (READY, NOT_READY) else None


def with_setting(
    profiles: Mapping[str | None, Profile], anomalies_as_alerts: bool
) -> dict[str | None, Profile]:
    """The profiles of a bundle's buses, as the user wants them graded."""
    return {
        bus: replace(profile, graded=profile.graded and not anomalies_as_alerts)
        for bus, profile in profiles.items()
    }
