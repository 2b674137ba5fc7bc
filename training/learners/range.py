"""The plausible values of each byte that carries a slowly moving number."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from firmware_py.fields import Field, distance
from training.stream import Stream

MIN_STEPS = 60
MIN_VALUES = 3
MAX_USUAL_STEP = 6  # a byte of flags moves in larger ones
STEP_FACTOR = 1.5  # times the largest step seen to reach the top
MIN_STEP = 16
MAX_STEP = 100
TOP = 0xFF
MAX_RULES = 8


def learn(stream: Stream) -> Iterator[tuple[object, ...]]:
    if not stream.period_us or len(stream.steps) < MIN_STEPS:
        return
    rules = []
    for byte in range(stream.length):
        values = stream.data[:, byte].astype(np.int16)
        after = values[stream.steps]
        steps = distance(after, values[stream.steps - 1], TOP + 1)
        usual = np.median(steps[steps > 0]) if steps.any() else 0
        step = max(MIN_STEP, STEP_FACTOR * steps[after == TOP].max(initial=0))
        varied = np.count_nonzero(np.bincount(after)) >= MIN_VALUES
        if varied and usual <= MAX_USUAL_STEP and step <= MAX_STEP:
            rules.append(stream.rule(Field(byte // 8 * 2, byte % 8 * 8, 8), 0, TOP - 1, step))
    yield from rules[:MAX_RULES]
