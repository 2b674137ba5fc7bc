"""The largest step that each smooth signal takes."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from firmware_py.can.fields import distance
from firmware_py.checks.jump import DEPTH, leaps
from firmware_py.frames import US
from training.data.stream import Stream, run_lengths
from training.learners.calibration import DEFAULT, Calibration

MIN_WIDTH = 9
MIN_SHARE_MOVING = 0.1
MIN_CHANGES = 100
MIN_SHARE = 1 / 8  # of the field's span: a quiet training drive proves little about small steps
MAX_SHARE = 0.4  # half the span is the furthest that two values can be apart
MAX_RULES = 8


def learn(stream: Stream, calibration: Calibration = DEFAULT) -> Iterator[tuple[object, ...]]:
    rows = (run_lengths(stream.unbroken & stream.usable) >= DEPTH).nonzero()[0]
    if stream.seconds < calibration.enough_s or not len(rows):
        return
    rules = []
    for field in stream.signals:
        if field.width >= MIN_WIDTH:
            values, modulus = field.read(stream.views), 1 << field.width
            steps = distance(values[stream.steps], values[stream.steps - 1], modulus)
            windows = sliding_window_view(values, DEPTH + 1)[rows - DEPTH]
            most = leaps(windows, modulus).max(initial=0)
            usual = np.quantile(steps[steps > 0], 0.99) if steps.any() else 0
            margin = calibration.margin(np.count_nonzero(steps) * stream.period_us / US)
            limit = int(max(margin * max(most, usual), MIN_SHARE * modulus))
            moving = np.count_nonzero(steps) >= max(MIN_CHANGES, MIN_SHARE_MOVING * len(steps))
            if moving and limit <= MAX_SHARE * modulus:
                rules.append((limit / modulus, stream.rule(field, limit)))
    yield from (row for _, row in sorted(rules, key=lambda rule: rule[0])[:MAX_RULES])
