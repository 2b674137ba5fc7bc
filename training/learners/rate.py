"""How far ahead of its schedule an ID ever gets."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from firmware_py.frames import Array
from firmware_py.preprocess.schedules import CONTROL_PERIOD_US, DEPTH, LAGS, surplus
from training.data.stream import Stream, run_lengths
from training.learners.calibration import DEFAULT, Calibration

MIN_WINDOWS = 10
MIN_SURPLUS = 3.5  # frames; an event or two between scheduled frames stay below it
SUSTAINED_SURPLUS = 6.5  # twice the rate, for 15 frames
SLOW_PERIOD_US = 150_000
# An event is repeated at 20 ms or so. Slower IDs may be sent that way, seen in training or not.
EVENT_PERIOD_US = 35_000
STRICT_SURPLUS = 0.45  # an ID that stays under this shows a single extra frame
STRICT_WINDOWS = 300
EXTRA_SURPLUS = 0.7
BLOCK = 1 << 16
SHORTEST_SHARE = 0.02  # of the gaps; a few events do not count
MIN_PERIOD_US = 4000  # ECUs seldom send an ID more often than every 5 ms
MAX_SHARE_RECORDED = 0.6  # every other frame, with room for jitter


def learn(stream: Stream, calibration: Calibration = DEFAULT) -> Iterator[tuple[object, ...]]:
    most = most_surplus(stream, calibration)
    if most is None:
        if stream.hints.confirm(stream.period_us):
            yield stream.can_id, math.inf, MIN_SURPLUS, math.inf
        return
    # A surplus is a count of frames that may well be zero, so the margin is added.
    margin = calibration.margin(stream.seconds)
    limit = max(min(MIN_SURPLUS + margin - 1, SUSTAINED_SURPLUS), most + margin / 2)
    strict = most < STRICT_SURPLUS and len(_windows(stream)) >= STRICT_WINDOWS
    extra = EXTRA_SURPLUS if strict and stream.period_us <= CONTROL_PERIOD_US else math.inf
    if stream.period_us <= EVENT_PERIOD_US:
        yield stream.can_id, limit, math.inf, extra
    else:
        sustained = stream.period_us <= (SLOW_PERIOD_US if strict else CONTROL_PERIOD_US)
        yield stream.can_id, max(limit, SUSTAINED_SURPLUS) if sustained else math.inf, limit, extra


def most_surplus(stream: Stream, calibration: Calibration = DEFAULT) -> float | None:
    """None without a schedule, or with too few frames."""
    rows = _windows(stream)
    if not stream.period_us or len(rows) < MIN_WINDOWS:
        return None
    windows = sliding_window_view(stream.t_us, DEPTH + 1)
    blocks = np.split(rows - DEPTH, range(BLOCK, len(rows), BLOCK))
    seen = max(float(surplus(windows[block], stream.period_us).max()) for block in blocks)
    return max(seen, int(LAGS[-1]) * share_unrecorded(stream)) if calibration.erratic else seen


def share_unrecorded(stream: Stream) -> float:
    """A recorder that always loses frames makes the period seem a multiple of the true one, which
    the shortest gaps show. Late timestamps make gaps of next to nothing instead.
    """
    gaps_us = stream.gap_us[stream.unbroken & stream.settled]
    if len(gaps_us) < DEPTH:
        return 0.0
    shortest_us = float(np.quantile(gaps_us, SHORTEST_SHARE))
    hidden = MIN_PERIOD_US <= shortest_us <= MAX_SHARE_RECORDED * stream.period_us
    return 1 - shortest_us / stream.period_us if hidden else 0.0


def _windows(stream: Stream) -> Array:
    """The rows that end a whole window."""
    return ((run_lengths(stream.unbroken) >= DEPTH) & stream.settled).nonzero()[0]
