"""The two methods that the paper compares with. Neither can be exported."""

from __future__ import annotations

import numpy as np

from firmware_py.can.streams import find_slots
from firmware_py.frames import Array
from firmware_py.model.features import FEATURES
from training.paper.datasets import Split

SEQUENCE_WINDOWS = 5
DOMINANT_SPEED_UP = 1.5


def sequence_rows(can_id: Array) -> Array:
    """(windows, 5): each window and its ID's four before it, for the sequence autoencoder.

    An ID's first window stands in for those that it lacks.
    """
    order = can_id.argsort(kind="stable").astype(np.int32)
    first = can_id[order].searchsorted(can_id[order])
    rows = np.empty((len(order), SEQUENCE_WINDOWS), np.int32)
    for lag in range(SEQUENCE_WINDOWS):
        rows[order, -1 - lag] = order[np.maximum(np.arange(len(order)) - lag, first)]
    return rows


def presence_scores(split: Split) -> Array:
    """For each test window, how many hold: a novel ID, a dominant ID, a newly constant payload."""
    windows, known, test = split.windows, split.calibration, slice(split.test_start, None)
    gap, change = (windows.features[:, FEATURES.index(n)] for n in ("iat_mean", "byte_max_change"))
    ids, slot = np.unique(windows.can_id[known], return_inverse=True)
    least = np.full((2, len(ids)), np.inf)
    np.minimum.at(least[0], slot, gap[known])
    np.minimum.at(least[1], slot, change[known])
    slot, seen = find_slots(ids, windows.can_id[test])
    dominant = DOMINANT_SPEED_UP * gap[test] < least[0, slot]
    constant = (change[test] == 0) & (least[1, slot] > 0)
    return np.where(seen, dominant.astype(float) + constant, 1.0)
