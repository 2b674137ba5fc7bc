"""Plausible values: the range that a DBC file declares; for a slow byte, any below 255."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from firmware_py.can.fields import Field, distance
from firmware_py.frames import EXTENDED
from training.data.stream import Stream
from training.learners.calibration import DEFAULT, Calibration

MIN_STEPS = 60
MIN_VALUES = 3
MAX_USUAL_STEP = 6  # a byte of flags moves in larger ones
STEP_FACTOR = 1.5  # on the largest step seen; a declared range needs no margin for ignorance
MIN_STEP = 12
MAX_STEP = 100
TOP = 0xFF
MAX_DECLARED_WIDTH = 24
MAX_RULES = 12


def learn(stream: Stream, calibration: Calibration = DEFAULT) -> Iterator[tuple[object, ...]]:
    enough = stream.period_us and len(stream.steps) >= MIN_STEPS
    return islice(
        chain(_declared(stream), _slow_bytes(stream, calibration)),
        MAX_RULES if enough else 0,
    )


def _declared(stream: Stream) -> Iterator[tuple[object, ...]]:
    """Only for signals that move, and that kept to their range throughout."""
    for field, low, high in stream.hints.ranges:
        if field.width <= MAX_DECLARED_WIDTH and max(field.bits) < 8 * stream.length:
            values = field.read(stream.views)
            seen, steps = (
                values[stream.usable],
                np.abs(values[stream.steps] - values[stream.steps - 1]),
            )
            if low <= seen.min() and seen.max() <= high and len(np.unique(seen)) >= MIN_VALUES:
                yield stream.rule(field, low, high, max(MIN_STEP, STEP_FACTOR * steps.max()))


def _slow_bytes(stream: Stream, calibration: Calibration) -> Iterator[tuple[object, ...]]:
    # In J1939 and its relatives 255 means "not available", which any signal may come to be.
    if stream.can_id & EXTENDED and stream.seconds < calibration.enough_s:
        return
    margin = calibration.margin(stream.seconds)
    for byte in range(stream.length):
        values = stream.data[:, byte].astype(np.int16)
        after = values[stream.steps]
        steps = distance(after, values[stream.steps - 1], TOP + 1)
        usual = np.median(steps[steps > 0]) if steps.any() else 0
        step = margin * max(MIN_STEP, int(steps[after == TOP].max(initial=0)))
        varied = np.count_nonzero(np.bincount(after)) >= MIN_VALUES
        if varied and usual <= MAX_USUAL_STEP and step <= MAX_STEP:
            yield stream.rule(Field.within_byte(8 * byte, 8), 0, TOP - 1, step)
