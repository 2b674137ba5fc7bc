"""The timing model's features, its table, and its verdict on a batch."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from firmware_py.frames import Array


class Feature(IntEnum):
    """Each is about zero while one sender keeps the ID's schedule, and only grows from there."""

    EXTRA_FRAMES = 0  # by which the ID is ahead of its schedule
    CLOSE_FRAMES = 1  # of those: just behind another frame
    ALTERNATING_FRAMES = 2  # of those: a byte flips to and fro
    OUTVOTED_FRAMES = 3  # scheduled frames in a row that the frames on both sides contradict
    MISSING_PERCENT = 4
    PHASE_STEP_MS = 5  # that this ID took alone
    SHARED_STEP_MS = 6  # that a few others took with it, as the IDs of one ECU do


NAMES = tuple(feature.name.lower() for feature in Feature)
SENDERS = [Feature.CLOSE_FRAMES, Feature.ALTERNATING_FRAMES, Feature.OUTVOTED_FRAMES]
STEPS = [Feature.PHASE_STEP_MS, Feature.SHARED_STEP_MS]
ODD_SIGMA = 4.0  # the model is fitted to call about this residual odd, in any one feature
DEFAULT_K = 3
# IDs this fast feed control loops. A slower one may be sent on events, seen in training or not.
CONTROL_PERIOD_US = 70_000

TIMING = np.dtype(
    [
        ("can_id", "<u4"),
        ("period_us", "<f8"),  # exactly: it includes the skew of the sender's clock
        ("steady_bits", "<u8"),  # of the first eight bytes: those that seldom flip
        ("on_events", "u1"),  # it may be sent between its scheduled frames
        ("mean", "<f4", len(Feature)),
        ("std", "<f4", len(Feature)),  # infinity switches the feature off
    ]
)


def least_limits(ids: Array) -> Array:
    """(IDs, features): what no ID is odd below, however regular training showed it to be."""
    period_ms = np.maximum(ids["period_us"], 1) / 1000
    limits = np.empty((len(ids), len(Feature)))
    limits[:, Feature.EXTRA_FRAMES] = 4  # an event is sent up to three times
    # A second sender shows in every other frame. Events that fall behind one are rarer.
    limits[:, SENDERS] = 6.4
    # Three frames are enough where they take half a second.
    limits[:, Feature.OUTVOTED_FRAMES] = (500 / period_ms).clip(2.5, 6.4)
    limits[:, Feature.MISSING_PERCENT] = 36  # half-way from two pauses to half the rate
    # A scheduler may slip by a tick, which is up to a tenth of the period, or a millisecond.
    limits[:, STEPS] = np.maximum(0.12 * period_ms, 1.2)[:, None]
    return limits


def limits(rows: Array) -> Array:
    """(rows, features): from about where the model calls each feature odd."""
    found: Array = rows["mean"] + ODD_SIGMA * rows["std"]
    return found


def residuals_of(features: Array, mean: Array, std: Array) -> Array:
    """Only more than the usual is odd."""
    residuals: Array = np.maximum(features - mean, 0) / std
    return residuals


def is_sound(rows: Array) -> bool:
    in_range = (rows["period_us"] >= 1) & (rows["period_us"] < 1 << 32)
    return bool(in_range.all() and np.isfinite(rows["mean"]).all() and (rows["std"] > 1e-3).all())


@dataclass(frozen=True)
class Steps:
    """The steps in phase: as of the poll before the batch, and of each poll in it."""

    sizes_ms: Array  # (polls + 1, slots, 2) as in STEPS
    after_pause: Array  # (polls + 1, slots) frames were missing where it stepped
    poll: Array  # (frames,) the row that holds for each frame of a trained ID


@dataclass(frozen=True)
class Verdict:
    """On the windows that end at a batch's frames of trained IDs. Each is (frames, features)."""

    features: Array
    residuals: Array
    strength: Array  # 1 where this feature alone makes the model's score odd
    drove: Array  # it did, and this is the kth odd window in a row or a later one
    mean: Array  # (slots, features)
    steps: Steps
