"""The residual model: k windows of one ID in a row that score above its threshold."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from firmware_py.can.streams import Streams
from firmware_py.checks.base import (
    TIMING,
    Check,
    Evidence,
    Flags,
    Role,
    Rule,
    flag_frames,
)
from firmware_py.errors import BundleError
from firmware_py.frames import US, Array
from firmware_py.model.features import FEATURES, WINDOW, Featurizer, timing_features
from firmware_py.model.moments import EPSILON, moment_rows, residuals
from firmware_py.model.profile import Profile
from firmware_py.preprocess.conditions import Cause
from firmware_py.preprocess.traffic import Traffic
from firmware_py.preprocess.unknown_ids import UNKNOWN_SLOTS

# A forest ranks windows but cannot tell 5 sigma from 500, and lost frames only ever slow an ID
# down. So a window is scored only if its mean gap is short by this many sigma.
MIN_SIGMA = 7.0
FEATURES_SHOWN = 3
NOTABLE_SIGMA = 2.0

AS_PUBLISHED = Rule("medium", within_us=0, yields_to=Cause.WRONG_BUS, role=Role.NEVER_MERGED)
DEPLOYED = Rule("high", yields_to=TIMING, reach_frames=WINDOW, role=Role.SYMPTOM)


@dataclass(frozen=True)
class Windows:
    """The windows that end at a batch's frames, in the streams' order."""

    streams: Streams
    full: Array
    scored: Array
    features: Callable[[Array], Array]  # of these rows


class Forest(Check):
    name = "forest"
    layout = np.dtype([("can_id", "<u4"), ("threshold", "<f4")])

    def __init__(self, profile: Profile) -> None:
        if profile.model is None:
            raise BundleError("the forest check has no model")
        self._model, self._moments = profile.model, profile.tables["moments"]
        self._columns = [FEATURES.index(name) for name in self._model.features]
        slots = len(profile.ids)
        rules, armed = profile.one_by_slot(self.name)
        self._threshold = rules["threshold"].astype(float)
        own = self._moments[moment_rows(self._moments, profile.ids["can_id"])]
        fast_s = own["mean"][:, 0] - MIN_SIGMA * (own["std"][:, 0] + EPSILON)
        self._fast_span_us = np.where(armed, fast_s * US * (WINDOW - 1), -1)
        self._times_us = np.zeros((slots, WINDOW - 1), np.int64)
        self._count, self._run = np.zeros((2, slots), np.int64)
        self._featurizer = Featurizer(slots * self._model.paper)
        self._unknown_featurizer = Featurizer(UNKNOWN_SLOTS * self._model.paper)
        self._unknown_run = np.zeros(UNKNOWN_SLOTS, np.int64)
        self._latest: list[Windows] = []

    def flag(self, traffic: Traffic) -> Iterator[Flags]:
        if not self._model.paper:
            self._latest = [self.fast_windows(traffic)]
            yield from self._flag(self._latest[0], self._threshold, self._run, DEPLOYED)
            return
        self._latest = []
        for streams, featurizer, run in (
            (traffic.known, self._featurizer, self._run),
            (traffic.unknown, self._unknown_featurizer, self._unknown_run),
        ):
            if streams is not None:
                features, full = featurizer(streams)
                full &= streams.frames.is_data
                self._latest.append(Windows(streams, full, full, features.__getitem__))
                threshold = np.broadcast_to(self._model.threshold, run.shape)
                yield from self._flag(self._latest[-1], threshold, run, AS_PUBLISHED)

    def fast_windows(self, traffic: Traffic) -> Windows:
        """Timing alone: the features of content follow the driving, and so never stay normal."""
        known = traffic.known
        times_us = known.window(known.frames.t_us, self._times_us)
        whole = known.run(np.ones(len(known), bool), self._count) >= WINDOW
        fast = times_us[:, -1] - times_us[:, 0] <= self._fast_span_us[known.slot]
        return Windows(known, whole, whole & fast, lambda rows: timing_features(times_us[rows]))

    def scores(self, windows: Windows) -> Array:
        """Minus infinity where a window is not scored."""
        scores, rows = np.full(len(windows.streams), -np.inf), windows.scored.nonzero()[0]
        if len(rows):
            own = moment_rows(self._moments, windows.streams.frames.can_id[rows])
            z = residuals(windows.features(rows), self._moments, own)
            scores[rows] = self._model.score(z.take(self._columns, axis=1))
        return scores

    def context(self, position: int, can_id: int) -> Mapping[str, Any]:
        """The features of the frame's window that are furthest from the ID's normal."""
        for windows in self._latest:
            streams = windows.streams
            own = (streams.position == position) & (streams.frames.can_id == can_id)
            for row in (own & windows.full).nonzero()[0]:
                if deviations := self._deviations(windows, row, NOTABLE_SIGMA):
                    return {"features": deviations}
        return {}

    def _flag(self, windows: Windows, threshold: Array, run: Array, rule: Rule) -> Iterator[Flags]:
        streams = windows.streams
        if not windows.scored.any():
            run[streams.slot] = 0
            return
        scores, limit = self.scores(windows), threshold[streams.slot]

        def evidence(row: int) -> Evidence:
            parts = [
                f"{name} {value['observed']:g}, expected {value['expected']:g}"
                for name, value in self._deviations(windows, row, 0.0).items()
            ]
            text = f"{self._model.k} odd windows in a row: {'; '.join(parts)}"
            return Evidence(text, round(float(scores[row]), 3), round(float(limit[row]), 3))

        odd = streams.run(scores >= limit, run) >= self._model.k
        yield from flag_frames(rule, streams, odd, evidence)

    def _deviations(self, windows: Windows, row: int, least_sigma: float) -> dict[str, Any]:
        rows = np.array([row])
        own = moment_rows(self._moments, windows.streams.frames.can_id[rows])
        features = windows.features(rows)
        z, mean = residuals(features, self._moments, own)[0], self._moments["mean"][own[0]]
        furthest = sorted(self._columns, key=lambda column: -abs(z[column]))[:FEATURES_SHOWN]
        return {
            FEATURES[column]: {
                "observed": float(f"{features[0, column]:.3g}"),
                "expected": float(f"{mean[column]:.3g}"),
                "sigma": round(float(z[column]), 1),
            }
            for column in furthest
            if abs(z[column]) > least_sigma
        }
