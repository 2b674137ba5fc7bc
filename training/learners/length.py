"""The lengths that an ID comes in."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from training.data.stream import Stream
from training.learners.calibration import DEFAULT, Calibration

MIN_FRAMES = 20
MAX_LENGTHS = 2  # with more, the length depends on the content, and others are to be expected


def learn(stream: Stream, calibration: Calibration = DEFAULT) -> Iterator[tuple[object, ...]]:
    lengths = np.bincount(stream.lengths).nonzero()[0]
    if stream.period_us and len(stream.lengths) >= MIN_FRAMES and len(lengths) <= MAX_LENGTHS:
        yield from ((stream.can_id, length) for length in lengths)
