"""The IDs whose payload is lively, and was never all zeros or all ones."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from firmware_py.can.fields import payload_hashes
from firmware_py.preprocess.state import FAST_PERIOD_US
from training.data.signals import COUNTER
from training.data.stream import Stream
from training.learners.calibration import DEFAULT, Calibration

MIN_PAYLOADS = 4  # with fewer it holds a switch or two, which may well be all off
MIN_LENGTH = 2


def learn(stream: Stream, calibration: Calibration = DEFAULT) -> Iterator[tuple[object, ...]]:
    data = stream.data[stream.usable]
    lively = len(np.unique(payload_hashes(data))) >= MIN_PAYLOADS
    if lively and 0 < stream.period_us <= FAST_PERIOD_US and stream.length >= MIN_LENGTH:
        zeros, ones = ((data[:, : stream.length] != fill).any(axis=1).all() for fill in (0, 0xFF))
        # A payload of readings alone is all zeros when the vehicle stands. A bit that stayed set
        # in a byte that moved may be the top of one.
        fixed = ((data == data[0]).all(axis=0) & (data[0] > 0)).any()
        zeros &= fixed or any(signal.kind == COUNTER for signal in stream.layout)
        if zeros or ones:
            yield stream.can_id, zeros, ones
