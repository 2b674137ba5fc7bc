"""How long each scheduled ID stays away while the vehicle is on."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from firmware_py.checks.silence import OwedIds
from firmware_py.frames import US
from firmware_py.preprocess.power import FAST_PERIOD_US
from training.data.corpus import Corpus
from training.data.stream import Hints

MIN_FRAMES = 30
MIN_SILENCE_US = 1_200_000
MIN_PERIODS = 30  # for slow IDs, which often take a break
SILENCE_FACTOR = 3  # times the longest silence seen
MAX_SEEN_PERIODS = 5
MAX_SEEN_US = US  # an ID that was away for longer comes and goes as it likes


def learn(corpus: Corpus) -> Iterator[tuple[object, ...]]:
    longest_us = np.zeros(len(corpus.ids), np.int64)
    for span in corpus.spans:
        owed = OwedIds(len(corpus.ids))
        for traffic in span.traffic(corpus.ids):
            longest_us = np.maximum(longest_us, owed.silence_us(traffic).max(axis=0, initial=0))
    for row, seen_us in zip(corpus.ids, longest_us.tolist(), strict=True):
        period_us, hints = int(row["period_us"]), corpus.hints.get(int(row["can_id"]), Hints())
        known = row["frames"] >= MIN_FRAMES or hints.confirm(period_us)
        if not known or seen_us > max(MAX_SEEN_US, MAX_SEEN_PERIODS * period_us):
            continue
        if period_us or 0 < seen_us <= FAST_PERIOD_US:  # without a schedule, but never long away
            periods = MIN_PERIODS if period_us > FAST_PERIOD_US else 0
            yield row["can_id"], max(MIN_SILENCE_US, periods * period_us, SILENCE_FACTOR * seen_us)
