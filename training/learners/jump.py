"""The largest step that each smooth signal takes."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from firmware_py.can.fields import distance
from firmware_py.checks.jump import DEPTH, leaps
from training.data.stream import Stream, run_lengths

MIN_WIDTH = 9
MIN_SHARE_MOVING = 0.1
MIN_CHANGES = 100
STEP_FACTOR = 4  # times the largest step seen
MIN_SHARE = 1 / 8  # of the field's span: a quiet training drive proves little about small steps
MAX_SHARE = 0.4  # half the span is the furthest that two values can be apart
MAX_RULES = 8


def learn(stream: Stream) -> Iterator[tuple[object, ...]]:
    rows = (run_lengths(stream.unbroken & stream.usable) >= DEPTH).nonzero()[0]
    if not stream.period_us or not len(rows):
        return
    rules = []
    for field in stream.signals:
        if field.width >= MIN_WIDTH:
            values, modulus = field.read(stream.views), 1 << field.width
            steps = distance(values[stream.steps], values[stream.steps - 1], modulus)
            windows = sliding_window_view(values, DEPTH + 1)[rows - DEPTH]
            most = leaps(windows, modulus).max(initial=0)
            usual = np.quantile(steps[steps > 0], 0.99) if steps.any() else 0
            limit = int(max(STEP_FACTOR * most, STEP_FACTOR * usual, MIN_SHARE * modulus))
            moving = np.count_nonzero(steps) >= max(MIN_CHANGES, MIN_SHARE_MOVING * len(steps))
            if moving and limit <= MAX_SHARE * modulus:
                rules.append((limit / modulus, stream.rule(field, limit)))
    yield from (row for _, row in sorted(rules, key=lambda rule: rule[0])[:MAX_RULES])
