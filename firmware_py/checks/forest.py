"""The residual model: k windows of one ID in a row that score above its threshold."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from firmware_py.checks.base import Check, Evidence, Flags, Policy, flag_frames
from firmware_py.errors import BundleError
from firmware_py.features import FEATURES, TIMING_FEATURES, WINDOW, Featurizer
from firmware_py.frames import Array
from firmware_py.moments import moment_rows, residuals
from firmware_py.profile import Profile
from firmware_py.streams import GUEST_SLOTS, Streams
from firmware_py.traffic import Traffic

# A forest ranks windows but cannot tell 5 sigma from 500, and lost frames only ever slow an ID
# down. So a window is scored only if its mean gap is short by this many sigma.
MIN_SIGMA = 7.0
FEATURES_SHOWN = 3

AS_PUBLISHED = Policy("medium", within_us=0, verbatim=True)
DEPLOYED = Policy("high", repeats_in_storm=None)


@dataclass(frozen=True)
class Windows:
    """The windows that end at a batch's frames, in the streams' order."""

    streams: Streams
    features: Array  # (frames, 14)
    full: Array
    rows: Array  # of the moments table
    residuals: Array  # (frames, 14)
    scores: Array  # minus infinity where the window was not scored


class Forest(Check):
    name = "forest"
    layout = np.dtype([("can_id", "<u4"), ("threshold", "<f4")])

    def __init__(self, profile: Profile) -> None:
        if profile.model is None:
            raise BundleError("the forest check has no model")
        self._model, self._moments = profile.model, profile.tables["moments"]
        self._columns = [FEATURES.index(name) for name in self._model.features]
        payload = not set(self._model.features) <= set(TIMING_FEATURES)
        slots = len(profile.ids)
        rules, self._armed = profile.one_by_slot(self.name)
        self._threshold = rules["threshold"]
        self._unbroken, self._run = np.zeros((2, slots), np.int64)
        self._featurizer = Featurizer(slots, payload=payload)
        self._guest_featurizer = Featurizer(GUEST_SLOTS, payload=payload)
        self._guest_run = np.zeros(GUEST_SLOTS, np.int64)
        self._latest: list[Windows] = []

    def flag(self, traffic: Traffic) -> Iterator[Flags]:
        known, paper = self.score(traffic), self._model.paper
        self._latest = [known]
        threshold = self._threshold[known.streams.slot]
        yield from self._flag(known, self._model.threshold if paper else threshold, self._run)
        if paper and traffic.guests is not None:
            guests = self._windows(self._guest_featurizer, traffic.guests, None)
            self._latest.append(guests)
            yield from self._flag(guests, self._model.threshold, self._guest_run)

    def score(self, traffic: Traffic) -> Windows:
        """Score the trained IDs' windows."""
        known, eligible = traffic.known, None
        if not self._model.paper:
            whole = known.run(traffic.unbroken & traffic.settled, self._unbroken) >= WINDOW - 1
            eligible = whole & self._armed[known.slot]
        return self._windows(self._featurizer, known, eligible)

    def context(self, position: int, can_id: int) -> Mapping[str, Any]:
        """The features of the frame's window that are furthest from the ID's normal."""
        for windows in self._latest:
            streams = windows.streams
            own = (streams.position == position) & (streams.frames.can_id == can_id)
            for row in (own & windows.full).nonzero()[0]:
                if deviations := self._deviations(windows, row, least_sigma=2.0):
                    return {"features": deviations}
        return {}

    def _windows(self, featurizer: Featurizer, streams: Streams, eligible: Array | None) -> Windows:
        features, full = featurizer(streams)
        rows = moment_rows(self._moments, streams.frames.can_id)
        z = residuals(features, self._moments, rows)
        scored = full if eligible is None else full & eligible & (z[:, 0] <= -MIN_SIGMA)
        scores = np.full(len(streams), -np.inf, np.float32)
        if scored.any():
            scores[scored] = self._model.score(z[scored][:, self._columns])
        return Windows(streams, features, full, rows, z, scores)

    def _flag(self, windows: Windows, threshold: Array | float, run: Array) -> Iterator[Flags]:
        def evidence(row: int) -> Evidence:
            limit = float(np.broadcast_to(threshold, windows.scores.shape)[row])
            parts = [
                f"{name} {value['observed']:g}, expected {value['expected']:g}"
                for name, value in self._deviations(windows, row, least_sigma=0.0).items()
            ]
            text = f"{self._model.k} odd windows in a row: {'; '.join(parts)}"
            return Evidence(text, round(float(windows.scores[row]), 3), round(limit, 3))

        odd = windows.streams.run(windows.scores >= threshold, run) >= self._model.k
        policy = AS_PUBLISHED if self._model.paper else DEPLOYED
        return flag_frames(policy, windows.streams, odd, evidence)

    def _deviations(self, windows: Windows, row: int, least_sigma: float) -> dict[str, Any]:
        z, mean = windows.residuals[row], self._moments["mean"][windows.rows[row]]
        furthest = sorted(self._columns, key=lambda column: -abs(z[column]))[:FEATURES_SHOWN]
        return {
            FEATURES[column]: {
                "observed": float(f"{windows.features[row, column]:.3g}"),
                "expected": float(f"{mean[column]:.3g}"),
                "sigma": round(float(z[column]), 1),
            }
            for column in furthest
            if abs(z[column]) > least_sigma
        }
