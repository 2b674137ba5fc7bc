"""How well an ID keeps its schedule, for the learners of timing."""

from __future__ import annotations

import numpy as np

from firmware_py.checks.timing.features import MAX_CROWDED_PERIOD_US, MAX_SPEED_UP
from firmware_py.frames import US, Array
from firmware_py.preprocess.schedules import DEPTH, surplus_of_series
from training.data.corpus import Corpus
from training.data.stream import Stream, run_lengths
from training.learners.calibration import DEFAULT, Calibration

MIN_WINDOWS = 10
STRICT_SURPLUS = 0.45  # an ID that stays under this shows a single extra frame
STRICT_WINDOWS = 300
MIN_SHARE_RUNNING = 0.5  # of the training
SHORTEST_SHARE = 0.02  # of the gaps; a few events do not count
MIN_PERIOD_US = 4000  # ECUs seldom send an ID more often; shorter gaps come from batched timestamps


def proves(stream: Stream, rows: Array, corpus: Corpus, calibration: Calibration) -> bool:
    """An ID that is off for most of the time is sent on demand, and keeps a pace only while that
    lasts, so it must have run for as long as a rule on behaviour needs. And a recorder that loses
    most frames hides the true period, which only the shortest gaps show.
    """
    running_s = len(stream.t_us) * stream.period_us / US
    shortest_us = np.quantile(stream.gap_us, SHORTEST_SHARE)
    hidden = MIN_PERIOD_US <= shortest_us < stream.period_us / MAX_SPEED_UP
    hidden &= stream.period_us <= MAX_CROWDED_PERIOD_US  # on a slower ID, short gaps are events
    return not hidden and running_s >= min(MIN_SHARE_RUNNING * corpus.seconds, calibration.enough_s)


def is_strict(stream: Stream, most: float | None) -> bool:
    """It never sent one frame more than its schedule has. `most` is its `most_surplus`."""
    return most is not None and most < STRICT_SURPLUS and len(_windows(stream)) >= STRICT_WINDOWS


def most_surplus(stream: Stream, calibration: Calibration = DEFAULT) -> float | None:
    """None without a schedule, or with too few frames."""
    rows = _windows(stream)
    if not stream.period_us or len(rows) < MIN_WINDOWS:
        return None
    return float(surplus_of_series(stream.t_us, stream.period_us)[rows - DEPTH].max())


def _windows(stream: Stream) -> Array:
    """The rows that end a whole window."""
    return ((run_lengths(stream.unbroken) >= DEPTH) & stream.settled).nonzero()[0]
