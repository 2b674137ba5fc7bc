"""Learns the forest check: moments, the model over their residuals, and its thresholds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from firmware_py.can.streams import find_slots
from firmware_py.checks.forest import Forest
from firmware_py.errors import PirdError
from firmware_py.frames import US, Array
from firmware_py.model.features import FEATURES, TIMING_FEATURES, WINDOW
from firmware_py.model.moments import moment_rows, residuals
from firmware_py.model.profile import Model, Profile
from training.data.corpus import Corpus
from training.detectors import DETECTORS, Detector
from training.learning.options import Options
from training.learning.windows import Windows

MIN_WINDOWS = 200
FIT_SHARE = 0.8
FALSE_POSITIVE_RATE = 0.01
RECEIVER_JITTER_S = 0.0009  # of software timestamps; the gateway's need not match the recorder's
MAX_PERIOD_US = 150_000  # slower IDs are sent early on changes, and take seconds to fill a window
MARGIN = 0.25  # of the way from the usual threshold to the highest held-out run, added on top


@dataclass(frozen=True)
class Fitted:
    detector: Detector
    model: Model
    moments: Array
    table: Array


@dataclass(frozen=True)
class Run:
    """Odd windows in a row on held-out traffic: what would have been one false alert."""

    can_id: int
    score: float  # the highest threshold that k of them in a row still pass


def fit_and_threshold(
    kind: type[Detector], windows: Array, seed: int, fpr: float = FALSE_POSITIVE_RATE
) -> tuple[Detector, float]:
    """The paper's rule: fit on the first 80% of the windows, and take a quantile of the rest."""
    cut = int(FIT_SHARE * len(windows))
    detector = kind(windows[:cut], seed)
    return detector, float(np.quantile(detector.score(windows[cut:]), 1 - fpr))


def fit(ids: Array, windows: Windows, options: Options) -> Fitted | None:
    """None if there are too few windows."""
    moments, sampled = windows.sums.moments(ids["can_id"]), np.ones(len(windows.can_id), bool)
    armed = np.zeros(len(ids), bool)
    if not options.paper:
        moments = _with_floors(moments, ids)
        armed = (ids["period_us"] > 0) & (ids["period_us"] <= MAX_PERIOD_US)
        armed &= np.isin(ids["can_id"], moments["can_id"])
        sampled = np.isin(windows.can_id, ids["can_id"][armed])
    if sampled.sum() < MIN_WINDOWS:
        return None
    features = FEATURES if options.paper else TIMING_FEATURES
    z = residuals(windows.features[sampled], moments, moment_rows(moments, windows.can_id[sampled]))
    z = np.ascontiguousarray(z[:, [FEATURES.index(name) for name in features]])
    detector, threshold = fit_and_threshold(DETECTORS[options.model], z, options.seed)
    table = np.array([(can_id, threshold) for can_id in ids["can_id"][armed]], Forest.layout)
    model = Model(detector.score, features, threshold, options.k, options.paper)
    return Fitted(detector, model, moments, table)


def too_few_windows(frames: int) -> PirdError:
    return PirdError(
        f"{frames} frames are too few to learn from: the model needs {MIN_WINDOWS} windows of "
        f"{WINDOW} frames from IDs sent every {MAX_PERIOD_US // 1000} ms or faster; "
        "record at least a minute with the ignition on"
    )


def held_out_runs(fitted: Fitted, held_out: Corpus) -> list[Run]:
    """Score whole captures that the model has not seen, with the gateway's own check."""
    tables = {"ids": held_out.ids, "moments": fitted.moments, "forest": fitted.table}
    k, runs = fitted.model.k, []
    for span in held_out.spans:
        check = Forest(Profile(("forest",), tables, fitted.model))
        scores = np.full((len(held_out.ids), k - 1), -np.inf)
        peaks: dict[tuple[int, int], float] = {}
        for traffic in span.traffic(held_out.ids):
            known = traffic.known
            lowest = known.window(check.scores(check.fast_windows(traffic)), scores).min(axis=1)
            for row in (lowest >= fitted.model.threshold).nonzero()[0]:
                episode = int(known.frames.can_id[row]), int(known.frames.t_us[row]) // (10 * US)
                peaks[episode] = max(peaks.get(episode, -np.inf), float(lowest[row]))
        runs += [Run(can_id, score) for (can_id, _), score in peaks.items()]
    return runs


def calibrate(fitted: Fitted, runs: Sequence[Run], allowed: int) -> Array:
    """Raise each ID's threshold over its held-out runs, letting the `allowed` highest through."""
    table = fitted.table.copy()
    for run in sorted(runs, key=lambda run: -run.score)[allowed:]:
        raised = run.score + MARGIN * abs(run.score - fitted.model.threshold) + 1e-3
        own = table["can_id"] == run.can_id
        table["threshold"][own] = np.maximum(table["threshold"][own], raised)
    return table


def _with_floors(moments: Array, ids: Array) -> Array:
    """No std is below what ordinary luck does: one frame more or fewer, or another receiver."""
    slot, own = find_slots(ids["can_id"], moments["can_id"])
    period_s = np.where(own, ids["period_us"][slot] / US, 0)[:, None]
    gaps = WINDOW - 1
    by_one_frame = {"iat_mean": 1 / gaps, "iat_std": gaps**-0.5, "iat_median": 1 / gaps}
    shares = np.array([by_one_frame.get(name, 0.25) for name in TIMING_FEATURES])
    by_jitter = np.array([1 / gaps if name == "iat_mean" else 1 for name in TIMING_FEATURES])
    columns = [FEATURES.index(name) for name in TIMING_FEATURES]
    floored = moments.copy()
    floors = np.hypot(period_s * shares, RECEIVER_JITTER_S * by_jitter)
    floored["std"][:, columns] = np.maximum(moments["std"][:, columns], floors)
    return floored
