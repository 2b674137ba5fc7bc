import csv
import math
import statistics
from collections import Counter, defaultdict
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_py.can.streams import Streams
from firmware_py.frames import FrameBatch, make_id
from firmware_py.logs import load_log
from firmware_py.model.features import FEATURES, Featurizer
from firmware_py.model.moments import GLOBAL_ID, MOMENTS, moment_rows, residuals
from tests.support import DATA, needs_data


def obvious(window):
    """The definitions, one at a time."""
    gaps = [(b - a) / 1e6 for (a, _), (b, _) in pairwise(window)]
    lengths = [len(data) for _, data in window]
    pooled = [byte for _, data in window for byte in data]
    changes = [
        abs(x - y) for (_, a), (_, b) in pairwise(window) for x, y in zip(a, b, strict=False)
    ]
    shares = [count / len(pooled) for count in Counter(pooled).values()]
    return [
        *(statistics.fmean(gaps), statistics.pstdev(gaps), statistics.median(gaps)),
        *(min(gaps), max(gaps), min(statistics.multimode(lengths)), statistics.pstdev(lengths)),
        statistics.fmean(pooled) if pooled else math.nan,
        statistics.pvariance(pooled) if pooled else math.nan,
        *(max(changes, default=0), len(shares), -sum(p * math.log2(p) for p in shares)),
        *(1.0, gaps[-1]),
    ]


def featurize(frames, cuts=(), window=30):
    ids = np.unique(frames.can_id)
    featurizer, parts = Featurizer(len(ids), window), []
    for start, end in pairwise([0, *sorted(cuts), len(frames)]):
        if len(batch := frames[start:end]):
            narrow = batch.length.max() <= 8
            batch = FrameBatch(
                batch.t_us,
                batch.can_id,
                batch.length,
                batch.data[:, : 8 if narrow else 64],
                batch.flags,
            )
            streams = Streams(batch, ids.searchsorted(batch.can_id), np.arange(len(batch)))
            features, full = featurizer(streams)
            parts.append(np.where(full[:, None], features, -1)[streams.position.argsort()])
    return np.concatenate(parts)


@given(
    seed=st.integers(0, 10**6),
    lengths=st.sampled_from([(8,), (0,), (0, 1, 3, 8), (8, 8, 8, 8, 8, 8, 8, 12), (0, 8, 20, 64)]),
    cuts=st.lists(st.integers(0, 150), max_size=12),
    window=st.sampled_from([30, 30, 5]),
)
def test_it_matches_the_obvious_version_however_the_traffic_is_cut(seed, lengths, cuts, window):
    rng = np.random.default_rng(seed)
    times = 10**15 + rng.choice([0, 1, 997, 10_000, 1_500_000], 150).cumsum()
    rows = [
        (int(t), int(rng.choice([5, 5, make_id(5, True)])), rng.bytes(int(rng.choice(lengths))))
        for t in times
    ]
    history, expected = defaultdict(list), []
    for t_us, can_id, data in rows:
        history[can_id].append((t_us, data))
        full = len(history[can_id]) >= window
        expected.append(obvious(history[can_id][-window:]) if full else [-1] * 14)
    found = featurize(FrameBatch.from_rows(rows), cuts, window)
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


@needs_data
def test_it_matches_the_authors_values():
    frames = load_log(DATA / "road/attacks/fuzzing_attack_2.log")
    features = featurize(frames, range(0, len(frames), 1000))
    with (DATA / "road/features_fuzzing_attack_2.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) > 100
    for row in rows:
        own = features[frames.can_id == make_id(int(row["can_id"], 16), False)]
        expected = [float(row[name]) for name in FEATURES]
        assert own[int(row["nth"]) - 1] == pytest.approx(expected, rel=1e-6, abs=3e-7)


def test_residuals_fall_back_to_the_global_row_and_turn_nan_into_zero():
    moments = np.array([(7, 20, 1.0, 2.0), (GLOBAL_ID, 20, 3.0, 0.0)], MOMENTS)
    features = np.array([[5.0] * 14, [3.000002] * 14, [np.nan] * 14])
    z = residuals(features, moments, moment_rows(moments, np.array([7, 8, 7], np.uint32)))
    assert z[:, 0] == pytest.approx([2, 2, 0], rel=1e-5)
