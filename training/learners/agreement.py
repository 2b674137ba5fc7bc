"""Bits and signals that other IDs carry too, found by comparing them at every poll."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from firmware_py.can.fields import WORD_BITS, Field, payload_views
from firmware_py.checks.agreement import Snapshots
from firmware_py.frames import CLASSIC_BYTES, Array
from firmware_py.preprocess.state import fast_ids
from firmware_py.preprocess.traffic import POLL_US
from training.data.corpus import Corpus
from training.data.stream import run_lengths
from training.learners.calibration import DEFAULT, Calibration

MAX_CELLS = 1 << 21  # polls times IDs; past it, polls are left out evenly
MAX_POLLS = 12_000
MAX_CANDIDATES = 600
MIN_POLLS = 600
MIN_SHARE_HEARD = 0.5
MAX_REFERENCES = 3

MIN_WIDTH = 8
MIN_VALUES = 40
MIN_CORRELATION = 0.995
MAX_TOLERANCE = 0.25  # of the range seen

MIN_BIT_FLIPS = 20  # in step with its copy; any two slow bits flip together once or twice by chance
MAX_BIT_FLIPS = 0.05  # per poll; a faster bit is no state
MAX_LAG_POLLS = 2
MIN_BIT_REFERENCES = 2


class Series(NamedTuple):
    can_id: int
    length: int
    field: Field
    values: Array  # (polls,) float, NaN where the ID was not heard


class Reference(NamedTuple):
    series: Series
    gain: float
    offset: float
    tolerance: float


def learn(corpus: Corpus, calibration: Calibration = DEFAULT) -> list[tuple[object, ...]]:
    if corpus.seconds < calibration.enough_s:
        return []
    signals, bits = _candidates(corpus)
    margin = calibration.margin(corpus.seconds)
    found = [
        *_copies_of_signals(signals[:MAX_CANDIDATES], margin),
        *_copies_of_bits(bits[:MAX_CANDIDATES]),
    ]
    return [
        (own.can_id, own.length, *own.field, other.can_id, other.length, *other.field, *relation)
        for own, references in sorted(found, key=lambda pair: pair[0][:3])
        for other, *relation in references
    ]


def _snapshots(corpus: Corpus) -> tuple[Array, Array]:
    """The first 8 bytes of each ID, (polls, slots, 8), and the lengths."""
    polls = corpus.seconds * 1e6 / POLL_US
    stride = int(max(polls / MAX_POLLS, polls * len(corpus.ids) / MAX_CELLS)) + 1
    parts, seen = [], 0
    for span in corpus.spans:
        snapshots = Snapshots(len(corpus.ids), CLASSIC_BYTES)
        for traffic in span.traffic(corpus.ids):
            kept = slice(-seen % stride, None, stride)
            parts.append([column[kept].copy() for column in snapshots(traffic)])
            seen += len(traffic.polls)
    payloads, lengths = (np.concatenate(column) for column in zip(*parts, strict=True))
    return payloads, lengths


def _candidates(corpus: Corpus) -> tuple[list[Series], list[Series]]:
    payloads, lengths = _snapshots(corpus)
    signals: list[Series] = []
    bits: list[Series] = []
    fast = fast_ids(corpus.ids)
    for stream in corpus.streams():
        slot = corpus.ids["can_id"].searchsorted(stream.can_id)
        heard = lengths[:, slot] == stream.length
        if not fast[slot] or heard.sum() < MIN_POLLS:
            continue
        views = payload_views(payloads[:, slot])
        numbers = [field for field in stream.signals if field.width >= MIN_WIDTH]
        taken = {bit for field in stream.signals if field.width > 2 for bit in field.bits}
        flags = [Field(0, n, 1) for n in range(min(8 * stream.length, WORD_BITS)) if n not in taken]
        for field in [f for f in numbers if f.view < 2] + flags:
            values = field.read(views)
            if _is_state(values[heard]) if field.width == 1 else _is_signal(values[heard]):
                series = Series(
                    stream.can_id, stream.length, field, np.where(heard, values, np.nan)
                )
                (bits if field.width == 1 else signals).append(series)
    return signals, bits


def _is_state(values: Array) -> bool:
    return bool(MIN_BIT_FLIPS <= np.count_nonzero(np.diff(values)) <= MAX_BIT_FLIPS * len(values))


def _is_signal(values: Array) -> bool:
    """It takes many values, and goes both up and down, unlike a clock or an odometer."""
    steps = np.diff(values)
    both_ways = min((steps > 0).sum(), (steps < 0).sum()) >= 0.1 * np.count_nonzero(steps)
    return bool(both_ways and len(np.unique(values)) >= MIN_VALUES)


def _correlations(series: list[Series]) -> Array:
    """(series, series), each pair over the polls at which both were heard; 0 within one ID."""
    values = np.array([s.values for s in series])
    heard = (~np.isnan(values)).astype(float)
    values = np.nan_to_num(values - np.nanmean(values, axis=1, keepdims=True))
    count = np.maximum(heard @ heard.T, 1)
    mean = values @ heard.T / count
    variance = np.maximum(values**2 @ heard.T / count - mean**2, 1e-9)
    correlation = (values @ values.T / count - mean * mean.T) / np.sqrt(variance * variance.T)
    ids = np.array([s.can_id for s in series])
    enough = (count >= MIN_POLLS) & (count >= MIN_SHARE_HEARD * heard.sum(axis=1)[:, None])
    return np.where(enough & (ids[:, None] != ids), correlation, 0)


def _likeliest(series: list[Series], least: float) -> Iterator[tuple[Series, list[Series]]]:
    """Each series, with the one most like it on each other ID, best first."""
    for own, row in zip(series, np.abs(_correlations(series)) if series else (), strict=True):
        best: dict[int, Series] = {}
        for other in np.argsort(-row.round(9), kind="stable")[: np.count_nonzero(row >= least)]:
            best.setdefault(series[other].can_id, series[other])
        yield own, list(best.values())


def _both(own: Series, other: Series) -> tuple[Array, Array]:
    heard = ~np.isnan(own.values + other.values)
    return own.values[heard], other.values[heard]


def _copies_of_signals(
    signals: list[Series], margin: float
) -> Iterator[tuple[Series, list[Reference]]]:
    for own, others in _likeliest(signals, MIN_CORRELATION):
        references = []
        for other in others[:MAX_REFERENCES]:
            y, x = _both(own, other)
            gain = float(
                f"{((x - x.mean()) * (y - y.mean())).sum() / ((x - x.mean()) ** 2).sum():.6g}"
            )
            offset = round(float(np.mean(y - gain * x)), 3)
            error = np.quantile(np.abs(y - gain * x - offset), 0.99)
            tolerance = margin * error + 2 * max(abs(gain), 1)
            if tolerance <= MAX_TOLERANCE * np.ptp(y):
                references.append(Reference(other, gain, offset, round(tolerance, 3)))
        yield own, references


def _copies_of_bits(bits: list[Series]) -> Iterator[tuple[Series, list[Reference]]]:
    for own, others in _likeliest(bits, 0.8):
        references = []
        for other in others:
            apart = np.not_equal(*_both(own, other))
            inverted = apart.mean() > 0.5
            if run_lengths(apart ^ inverted).max() <= MAX_LAG_POLLS:
                references.append(Reference(other, *((-1, 1) if inverted else (1, 0)), 0.5))
        if len(references) >= MIN_BIT_REFERENCES:
            yield own, references[:MAX_REFERENCES]
