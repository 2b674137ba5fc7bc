"""Per-ID feature moments, and the residuals that they define."""

from __future__ import annotations

import numpy as np

from firmware_py.can.streams import find_slots
from firmware_py.frames import Array
from firmware_py.model.features import FEATURES

GLOBAL_ID = 0xFFFF_FFFF  # the last row: the fallback for an ID without a row of its own
EPSILON = 1e-6
NOISE_SIGMA = 2.0  # a residual this small says nothing
MOMENTS = np.dtype(
    [
        ("can_id", "<u4"),
        ("windows", "<u4"),
        ("mean", "<f8", len(FEATURES)),
        ("std", "<f8", len(FEATURES)),
    ]
)


def moment_rows(moments: Array, can_id: Array) -> Array:
    """The row of the table that serves each of these IDs."""
    row, found = find_slots(moments["can_id"], can_id)
    return np.where(found, row, len(moments) - 1)


def residuals(features: Array, moments: Array, rows: Array) -> Array:
    """(windows, 14) float32: (x - mean) / (std + 1e-6), with NaN as 0."""
    return standardized(features, moments["mean"][rows], moments["std"][rows])


def standardized(features: Array, mean: Array, std: Array) -> Array:
    scaled = (features - mean) / (std + EPSILON)
    return np.where(np.isnan(scaled), 0.0, scaled).astype(np.float32)


def without_noise(z: Array) -> Array:
    """Residuals as the deployed model takes them: by how much each is more than noise."""
    beyond: Array = z - z.clip(-NOISE_SIGMA, NOISE_SIGMA)
    return beyond
