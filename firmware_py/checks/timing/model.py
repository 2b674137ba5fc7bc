"""The timing model: features, their residuals by ID, the score, and the features that drove it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from firmware_py.checks.timing.features import TimingFeatures
from firmware_py.frames import Array
from firmware_py.model.moments import NOISE_SIGMA, without_noise
from firmware_py.model.profile import Model, Profile
from firmware_py.model.timing import (
    DEFAULT_K,
    NAMES,
    ODD_SIGMA,
    SENDERS,
    TIMING,
    Feature,
    Verdict,
    least_limits,
    residuals_of,
)
from firmware_py.preprocess.traffic import Traffic

PROBED_SIGMA = np.arange(0, 2 * ODD_SIGMA, 0.05, dtype=np.float32)
# For rules that are tried before there is a model, and for bundles whose model has other features.
LARGEST_RESIDUAL = Model(lambda z: z.max(axis=1), NAMES, ODD_SIGMA - NOISE_SIGMA, DEFAULT_K, False)


class TimingModel:
    def __init__(self, profile: Profile) -> None:
        model = profile.model
        self._model = model if model and model.features == NAMES else LARGEST_RESIDUAL
        rows = timing_rows(profile)
        self._mean, self._std = rows["mean"].copy(), rows["std"].copy()
        self._features, self._run = TimingFeatures(profile.ids, rows), np.zeros(len(rows), np.int64)
        self._odd_from, self._odd_at_zero = odd_from(self._model)

    def __call__(self, traffic: Traffic) -> Verdict:
        known, (features, steps) = traffic.known, self._features(traffic)
        residuals = residuals_of(features, known.each(self._mean), known.each(self._std))
        # Most windows give the model all zeros, and its answer to that is known.
        odd = np.full(len(known), self._odd_at_zero)
        if len(rows := np.unique(np.flatnonzero(residuals > NOISE_SIGMA) // len(NAMES))):
            odd[rows] = self._model.score(without_noise(residuals[rows])) >= self._model.threshold
        confirmed = known.run(odd, self._run) >= self._model.k
        strength = residuals / self._odd_from
        drove = (strength >= 1) & confirmed[:, None]
        return Verdict(features, residuals, strength, drove, self._mean, steps)


def odd_from(model: Model) -> tuple[Array, bool]:
    """Asks the model from which residual each feature alone is odd, and whether none at all is."""
    alone = np.eye(len(NAMES), dtype=np.float32)[:, None] * PROBED_SIGMA[:, None]
    scores = model.score(without_noise(alone.reshape(-1, len(NAMES)))).reshape(len(NAMES), -1)
    odd = scores >= model.threshold
    first = np.where(odd.any(axis=1), PROBED_SIGMA[odd.argmax(axis=1)], np.inf)
    return np.maximum(first, 1e-6).astype(np.float32), bool(odd[0, 0])


def notable_features(traffic: Traffic, position: int) -> Mapping[str, Any]:
    """For an event on this frame: the features of its window that are more than noise."""
    verdict, found = traffic.timing, {}
    for row in (traffic.known.position == position).nonzero()[0] if verdict else ():
        assert verdict is not None
        for feature in (verdict.residuals[row] > NOISE_SIGMA).nonzero()[0]:
            found[NAMES[feature]] = {
                "observed": round(float(verdict.features[row, feature]), 1),
                "expected": round(float(verdict.mean[traffic.known.slot[row], feature]), 1),
                "sigma": round(float(verdict.residuals[row, feature]), 1),
            }
    return {"features": found} if found else {}


def timing_rows(profile: Profile) -> Array:
    """The table TIMING by slot. Every feature is off for an ID without a row."""
    if "timing" not in profile.tables:
        return _from_limits(profile)
    rows, filled = profile.one_by_slot("timing")
    rows["std"][~filled] = np.inf
    return rows


def _from_limits(profile: Profile) -> Array:
    """Formats 1 to 3 have limits in place of moments, and know no clocks."""
    rows, found = np.zeros(len(profile.ids), TIMING), least_limits(profile.ids)
    found[:, [Feature.OUTVOTED_FRAMES, Feature.PHASE_STEP_MS, Feature.SHARED_STEP_MS]] = np.inf
    rows["steady_bits"] = np.iinfo(np.uint64).max
    if "rate" in profile.tables:
        rate, armed = profile.one_by_slot("rate")
        surplus = np.minimum(rate["too_fast"], rate["two_senders"])[:, None] * armed[:, None]
        found[:, SENDERS] = np.fmax(found[:, SENDERS], surplus + 1)
        rows["on_events"] = np.isinf(rate["too_fast"])
    if "slow" in profile.tables:
        slow, armed = profile.one_by_slot("slow")
        missing = 100 * (1 - profile.ids["period_us"] / np.maximum(slow["limit_us"], 1)) * armed
        found[:, Feature.MISSING_PERCENT] = np.fmax(found[:, Feature.MISSING_PERCENT], missing)
    rows["std"] = np.where(profile.ids["period_us"][:, None] > 0, found / ODD_SIGMA, np.inf)
    return rows
