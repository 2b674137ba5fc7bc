"""The signals that one capture shows, for `inspect`, and how they compare with a DBC file's."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from firmware_py.frames import Array, FrameBatch
from firmware_py.preprocess.router import ABSENT_PERIODS, MIN_ABSENCE_US
from training.data.segments import Changes
from training.data.signals import CONSTANT, Signal, find_layout

MIN_STEPS = 20


def survey(frames: FrameBatch, named: Mapping[str, Signal]) -> dict[str, Any]:
    """From one ID's frames in order. A file's signal is found if the bits of it that move are one
    found signal's, in the same order. The file does not guide the search.
    """
    length = int(np.bincount(frames.length).argmax())
    gaps_us, usual = np.diff(frames.t_us), frames.length == length
    longest_us = max(ABSENT_PERIODS * np.median(gaps_us) if len(gaps_us) else 0, MIN_ABSENCE_US)
    steps = (usual[1:] & usual[:-1] & (gaps_us >= 0) & (gaps_us <= longest_us)).nonzero()[0] + 1
    if len(steps) < MIN_STEPS or not length:
        return {"signals": []}
    data = frames.data[:, :length]
    moving = Changes.of(data, steps, np.full(length, 0xFF, np.uint8)).moving
    by_bits = {
        bits: name
        for name, signal in named.items()
        if not signal.page and (bits := _moving(signal.field.bits, moving))
    }
    found = [signal for signal in find_layout(data, steps) if signal.kind != CONSTANT]
    rows = [_row(s, None if s.page else by_bits.get(_moving(s.field.bits, moving))) for s in found]
    missed = sorted(set(by_bits.values()) - {row["name"] for row in rows})
    return {"signals": rows, "signals_missed": missed} if named else {"signals": rows}


def _moving(bits: Sequence[int], moving: Array) -> tuple[int, ...]:
    return tuple(bit for bit in bits if bit < len(moving) and moving[bit])


def _row(signal: Signal, name: str | None) -> dict[str, Any]:
    return {
        "where": str(signal.field),
        "field": list(signal.field),
        "kind": signal.kind,
        "signed": signal.signed,
        "not_available": signal.missing,
        "page": signal.page.value if signal.page else None,
        "name": name,
    }
