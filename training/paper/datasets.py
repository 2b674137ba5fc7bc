"""ROAD and HCRL as labelled windows, split the way the paper splits each."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from firmware_py.can.streams import Streams
from firmware_py.engine import MAX_BATCH
from firmware_py.errors import PirdError
from firmware_py.frames import Array, FrameBatch
from firmware_py.logs import load_log
from firmware_py.model.features import FEATURES, Featurizer
from training.data import road
from training.evaluation.cases import load_labelled

logger = logging.getLogger(__name__)

HCRL_TYPES = ("DoS", "Fuzzy", "RPM", "gear")
HCRL_PUBLISHED = "It is published at https://ocslab.hksecurity.net/Datasets/car-hacking-dataset"
CALIBRATION_END, TRAINING_END = 0.4, 0.6
MIN_TRAINING_WINDOWS = 100
MAX_IDS = 1 << 16


@dataclass(frozen=True)
class Windows:
    """Every full window of a capture, in time order."""

    t_us: Array
    can_id: Array
    features: Array  # (windows, 14) float32
    attack: Array


class Split(NamedTuple):
    """The first two are rows of benign windows; the test is every window from a row on."""

    windows: Windows
    calibration: Array
    training: Array
    test_start: int


class Capture(NamedTuple):
    name: str
    attack_type: str
    split: Callable[[int, str], Split]  # for a window length and a label policy


def road_captures(root: Path, masquerade: bool) -> list[Capture]:
    chosen = [capture for capture in road.attack_captures(root) if masquerade or not capture.edited]
    if not chosen:
        raise PirdError(f"{root} has only masquerade captures; add --masquerade. {road.PUBLISHED}")
    return [Capture(c.name, c.attack_type, partial(_split_road, c)) for c in chosen]


def hcrl_captures(root: Path) -> list[Capture]:
    found = {
        kind: path
        for path in sorted(root.iterdir() if root.is_dir() else (), reverse=True)
        for kind in HCRL_TYPES
        if path.name.lower().startswith(f"{kind.lower()}_dataset.csv")
    }
    if missing := ", ".join(f"{kind}_dataset.csv" for kind in HCRL_TYPES if kind not in found):
        complaint = f"{root} lacks {missing} of the HCRL Car-Hacking dataset. {HCRL_PUBLISHED}"
        if not found:
            raise PirdError(complaint)
        logger.warning("%s", complaint)
    return [Capture(k, k, partial(_split_hcrl, found[k])) for k in HCRL_TYPES if k in found]


def labelled_windows(frames: FrameBatch, labels: Array, length: int, policy: str) -> Windows:
    ids = np.unique(frames.can_id)
    if len(ids) > MAX_IDS:
        raise PirdError(f"the capture has more than {MAX_IDS} IDs; give the dataset as published")
    featurizer, past = Featurizer(len(ids), length), np.zeros((len(ids), length - 1), bool)
    needed = {"any": 1, "majority": length // 2 + 1}.get(policy)
    features = np.empty((len(frames), len(FEATURES)), np.float32)
    kept, attack = np.zeros((2, len(frames)), bool)
    count = 0
    for start in range(0, len(frames), MAX_BATCH):
        batch = frames[start : start + MAX_BATCH]
        streams = Streams(batch, ids.searchsorted(batch.can_id), np.arange(len(batch)))
        values, full = featurizer(streams)
        marks = streams.window(labels[start + streams.position], past)
        kept[start + streams.position] = full
        attack[start + streams.position] = marks.sum(axis=1) >= needed if needed else marks[:, -1]
        order = streams.position.argsort()
        features[count : count + full.sum()] = values[order[full[order]]]
        count += int(full.sum())
    return Windows(frames.t_us[kept], frames.can_id[kept], features[:count], attack[kept])


def _split_road(capture: road.RoadCapture, length: int, policy: str) -> Split:
    frames = load_log(capture.path)
    (attack,) = capture.attacks(int(frames.t_us[0]))
    frames = frames[frames.is_data]
    labels = (frames.t_us >= attack.start_us) & (frames.t_us <= attack.end_us)
    if attack.can_id is not None:
        labels &= frames.can_id == attack.can_id
    windows = labelled_windows(frames, labels, length, policy)
    before = np.arange(np.count_nonzero(windows.t_us < attack.start_us))
    return _checked(capture.path, Split(windows, before, before, len(before)), road.PUBLISHED)


def _split_hcrl(path: Path, length: int, policy: str) -> Split:
    frames, labels = load_labelled(path)
    if labels is None:
        raise PirdError(f"{path} has no R and T labels, so it is not HCRL's file. {HCRL_PUBLISHED}")
    windows = labelled_windows(frames, labels, length, policy)
    benign = (~windows.attack).nonzero()[0]
    first, second = (int(end * len(windows.t_us)) for end in (CALIBRATION_END, TRAINING_END))
    training = benign[(benign >= first) & (benign < second)]
    return _checked(path, Split(windows, benign[benign < first], training, second), HCRL_PUBLISHED)


def _checked(path: Path, split: Split, published: str) -> Split:
    enough = min(len(split.calibration), len(split.training)) >= MIN_TRAINING_WINDOWS
    if not enough or split.test_start >= len(split.windows.t_us):
        raise PirdError(
            f"{path} has too few windows to train and test on; shorten --window, or check that "
            f"the file is whole. {published}"
        )
    return split
