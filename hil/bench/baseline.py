"""The plain way to build this: a deque for each ID, and skl2onnx's stock Isolation Forest graph."""

from __future__ import annotations

import time
from collections import Counter, defaultdict, deque

import numpy as np
from skl2onnx import to_onnx
from sklearn.ensemble import IsolationForest

from export.onnx_graph import OPSETS
from firmware_py.frames import US, FrameBatch
from firmware_py.model.features import FEATURES, WINDOW
from firmware_py.model.onnx_model import OnnxModel
from hil.bench.throughput import BATCH_US
from training.detectors.iforest import TREES

WARM_UP_S, MEASURED_S = 3, 2  # of traffic; only frames after the windows have filled are timed


def baseline_rate(frames: FrameBatch) -> float:
    sample = np.random.default_rng(0).standard_normal((2000, len(FEATURES)), np.float32)
    forest = IsolationForest(n_estimators=TREES, random_state=0).fit(sample)
    model = OnnxModel(to_onnx(forest, sample[:1], target_opset=OPSETS).SerializeToString())
    windows: dict[int, deque[tuple[float, bytes]]] = defaultdict(lambda: deque(maxlen=WINDOW))
    elapsed_s = (frames.t_us - frames.t_us[0]) / US
    count, spent_s = 0, 0.0
    for batch in frames[elapsed_s < WARM_UP_S + MEASURED_S].split_by_time(BATCH_US):
        timed, started_s, rows = (
            batch.t_us[0] - frames.t_us[0] >= WARM_UP_S * US,
            time.process_time(),
            [],
        )
        for t_us, can_id, length, data in zip(
            batch.t_us, batch.can_id, batch.length, batch.data, strict=True
        ):
            windows[can_id].append((t_us / US, bytes(data[:length])))
            if timed and len(windows[can_id]) == WINDOW:
                rows.append(_features(windows[can_id]))
        if rows:
            model(np.array(rows, np.float32))
        if timed:
            count, spent_s = count + len(batch), spent_s + time.process_time() - started_s
    return count / spent_s


def _features(window: deque[tuple[float, bytes]]) -> list[object]:
    gaps = np.diff([t for t, _ in window])
    lengths = [len(data) for _, data in window]
    rows = np.array([list(data[:8].ljust(8, b"\0")) for _, data in window])
    shares = np.unique(rows, return_counts=True)[1] / rows.size
    return [
        *(gaps.mean(), gaps.std(), np.median(gaps), gaps.min(), gaps.max()),
        *(Counter(lengths).most_common(1)[0][0], np.std(lengths)),
        *(rows.mean(), rows.var(), np.abs(np.diff(rows, axis=0)).max()),
        *(len(shares), -(shares * np.log2(shares)).sum(), 1.0, gaps[-1]),
    ]
