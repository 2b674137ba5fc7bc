"""Finds the IDs that carry NMEA 2000's fast packets, and turns their frames into messages."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from firmware_py.can import nmea2000
from firmware_py.can.j1939 import pgn_of
from firmware_py.frames import CLASSIC_BYTES, Array
from firmware_py.preprocess.fast_packets import FAST_PACKETS, Assembler
from training.data.cache import Capture, cache_capture

MIN_SHARE = 0.75  # of an ID's frames that fit; a recorder may lose some, and other bytes fit few


def as_messages(captures: Sequence[Capture]) -> tuple[list[Capture], Array]:
    """With the table by which a gateway does the same."""
    seen = {can_id for capture in captures for can_id in capture.schedules}
    if not any(map(nmea2000.may_be_fast, seen)):
        return list(captures), np.zeros(0, FAST_PACKETS)
    # Answers to a plotter's questions keep no schedule, and are left to the allowance.
    trained = {i for i in seen if pgn_of(i) not in nmea2000.DESCRIPTIONS}
    fast = _find(captures, trained)
    return [_assembled(capture, Assembler(fast, trained)) for capture in captures], fast


def _find(captures: Sequence[Capture], ids: set[int]) -> Array:
    fitting, every, rates = Counter[int](), Counter[int](), dict[int, float]()
    for capture in captures:
        counts = Counter[int]()
        for frames in capture.read(0, capture.frames):
            frames = frames[nmea2000.may_be_fast(frames.can_id)]
            for can_id in set(frames.can_id.tolist()) & ids:
                own = frames[frames.can_id == can_id]
                counts[can_id] += len(own)
                fitting[can_id] += _fitting(own.data) * (own.length.max() <= CLASSIC_BYTES)
        every += counts
        for can_id, count in counts.items():
            rates[can_id] = max(rates.get(can_id, 0.0), count / max(capture.seconds, 1.0))
    rows = [
        (can_id, rates[can_id])
        for can_id in sorted(every)
        if fitting[can_id] >= MIN_SHARE * every[can_id]
        and pgn_of(can_id) not in nmea2000.SINGLE_FRAMES
    ]
    return np.array(rows, FAST_PACKETS)


def _fitting(data: Array) -> int:
    """The frames that go on where the one before ended, as the size in their first one says; and
    those first ones. An ID whose messages all fit one frame has no fragments, and so none.
    """
    head, rows = data[:, 0].astype(int), np.arange(len(data))
    index = head % nmea2000.MAX_FRAMES
    first = np.maximum.accumulate(np.where(index == 0, rows, -1))
    last_index = nmea2000.frames_for(data[first, 1].astype(int)) - 1
    follows = (first >= 0) & (index > 0) & (head - index == head[first]) & (index <= last_index)
    follows[1:] &= head[1:] > head[:-1]
    whole = first[follows & (index == last_index)]
    lone = ((index == 0) & (last_index == 0)).sum()
    return int(follows.sum() + len(whole) + lone) if len(whole) else 0


def _assembled(capture: Capture, assembler: Assembler) -> Capture:
    stem = capture.stem.with_name(f"{capture.stem.name}-messages")
    made = cache_capture(capture.name, map(assembler, capture.read(0, capture.frames)), stem)
    wakings_us = [
        t_us
        for t_us in (made.first_us, *made.wakings_us)
        if any(0 <= t_us - own_us <= nmea2000.TIMEOUT_US for own_us in capture.wakings_us)
    ]
    kept = {
        n: getattr(capture, n) for n in ("digest", "identity", "first_us", "clock_steps", "slept")
    }
    return replace(made, wakings_us=wakings_us, **kept)
