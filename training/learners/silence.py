"""How long each scheduled ID stays away while the vehicle is on."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from firmware_py.frames import US, Array
from firmware_py.preprocess.state import FAST_PERIOD_US
from training.data.corpus import Corpus, Span
from training.data.stream import Hints
from training.learners.calibration import DEFAULT, Calibration

WHOLE_CORPUS = True
MIN_FRAMES = 30
MIN_SILENCE_US = 1_200_000
MIN_PERIODS = 30  # for slow IDs, which often take a break
MIN_CHANCES = 10  # a longer limit needs this many times as much training, to be put to the test
MAX_SEEN_PERIODS = 5
MAX_SEEN_US = US  # an ID that was away for longer comes and goes as it likes


def learn(corpus: Corpus, calibration: Calibration = DEFAULT) -> Iterator[tuple[object, ...]]:
    margin = calibration.margin(corpus.seconds)
    for row, away_us, pause_us in zip(corpus.ids, *_longest_silences(corpus), strict=True):
        period_us, hints = int(row["period_us"]), corpus.hints.get(int(row["can_id"]), Hints())
        known = row["frames"] >= MIN_FRAMES or hints.confirm(period_us)
        if not known or away_us > max(MAX_SEEN_US, MAX_SEEN_PERIODS * period_us):
            continue
        if period_us or 0 < away_us <= FAST_PERIOD_US:  # without a schedule, but never long away
            periods = MIN_PERIODS if period_us > FAST_PERIOD_US else 0
            # An ID that sends several frames at a time has the period of those bursts.
            limit_us = max(MIN_SILENCE_US, periods * max(period_us, away_us), margin * pause_us)
            if limit_us == MIN_SILENCE_US or corpus.seconds * US >= MIN_CHANCES * limit_us:
                yield row["can_id"], limit_us


def _longest_silences(corpus: Corpus) -> Array:
    longest_us: Array = np.max(
        [
            measure(span, corpus.ids, corpus.groups) if span.silences is None else span.silences
            for span in corpus.spans
        ],
        axis=0,
    )
    return longest_us


def measure(span: Span, ids: Array, groups: Array | None) -> Array:
    """(2, slots): the longest of any kind, and of those that ended with a frame."""
    away_us, pause_us = np.zeros((2, len(ids)), np.int64)
    silence_us = np.zeros((1, len(ids)), np.int64)
    for traffic in span.traffic(ids, groups):
        silence_us = np.vstack([silence_us[-1], traffic.unheard_us * traffic.expected])
        away_us = np.maximum(away_us, silence_us.max(axis=0))
        ended = traffic.expected & (silence_us[1:] <= silence_us[:-1])
        pause_us = np.maximum(pause_us, (silence_us[:-1] * ended).max(axis=0, initial=0))
    return np.stack([away_us, pause_us])
