"""Fields that advance by the same step with every frame."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from firmware_py.can.fields import Field
from firmware_py.can.nmea2000 import may_be_fast
from firmware_py.checks.integrity.counter import breaks, most_lost
from firmware_py.frames import Array
from training.data.corpus import Corpus
from training.data.stream import Stream
from training.learners.calibration import DEFAULT, Calibration

MIN_STEPS = 60
SAMPLE_STEPS = 200
MIN_SHARE_IN_SAMPLE = 0.9
MAX_SHARE_BROKEN = 0.002
FLAWLESS_STEPS = 500
WIDTHS = range(8, 1, -1)  # a lone bit that toggles is often an update flag, which pauses
MAX_COUNTERS = 3
VARIETY_SAMPLE = 1000


def learn(stream: Stream, calibration: Calibration = DEFAULT) -> Iterator[tuple[object, ...]]:
    steps = stream.steps
    if not stream.period_us or len(steps) < MIN_STEPS or may_be_fast(stream.can_id):
        return
    lost = most_lost(stream.gap_us[steps], stream.period_us, stream.jitter_us)
    taken: set[int] = set()
    rules, counts_up = [], False
    for field in _candidates(stream, steps[:: len(steps) // SAMPLE_STEPS + 1]):
        if taken & set(field.bits):
            continue
        values = field.read(stream.views)
        value, before = values[steps], values[steps - 1]
        modulus = int(value.max()) + 1
        step = int(np.bincount((value - before) % modulus).argmax())
        counts_through = modulus > 1 << field.width - 1 and np.bincount(value).all()
        broken = breaks(value, before, step, modulus, lost)
        counts = step and counts_through and broken.mean() <= MAX_SHARE_BROKEN
        # The low bits of a ramp count too, until it ends. Only a long one is a clock.
        if counts and (stream.seconds >= calibration.enough_s or not _carries(stream, field)):
            taken |= set(field.bits)
            flawless = not broken.any() and len(steps) >= FLAWLESS_STEPS
            rules.append(stream.rule(field, modulus, step, flawless))
            counts_up |= step == 1
    # Beside a payload at rest a checksum counts too, most often downwards or in larger steps.
    if counts_up or (rules and _is_varied(stream)):
        yield from rules[:MAX_COUNTERS]


def proves(stream: Stream, rows: Array, corpus: Corpus, calibration: Calibration) -> bool:
    """ECUs count up by one. What takes other steps may be a checksum of signals at rest."""
    return bool((rows["step"] == 1).any())


def _carries(stream: Stream, field: Field) -> bool:
    """Another bit flips when the field wraps, and only then."""
    steps = stream.steps[:VARIETY_SAMPLE]
    values = field.read(stream.views)
    wraps = values[steps] < values[steps - 1]
    flips = np.unpackbits(stream.data[steps] ^ stream.data[steps - 1], axis=1, bitorder="little")
    flips[:, field.bits] = 0
    differences = (flips != wraps[:, None]).sum(axis=0)
    return bool((differences < (1 - MIN_SHARE_IN_SAMPLE) * wraps.sum()).any())


def _is_varied(stream: Stream) -> bool:
    sample = stream.steps[:: len(stream.steps) // VARIETY_SAMPLE + 1]
    return len(np.unique(stream.data[sample], axis=0)) > len(sample) / 2


def _candidates(stream: Stream, sample: Array) -> Iterator[Field]:
    """Fields within one byte that mostly advance by one step, widest first."""
    after, before = stream.data[sample], stream.data[sample - 1]
    flip_share = np.unpackbits(after ^ before, axis=1, bitorder="little").mean(axis=0)
    lowest_bits = (flip_share > 0.6).nonzero()[0].tolist()
    for width in WIDTHS:
        for bit in lowest_bits:
            byte, shift = divmod(bit, 8)
            if shift + width <= 8:
                mask = (1 << width) - 1
                step = (after[:, byte] >> shift) - (before[:, byte] >> shift) & mask
                # A counter that wraps early, at 14 say, takes one odd step each time round.
                if np.bincount(step).max() >= MIN_SHARE_IN_SAMPLE * len(sample) * (
                    1 - 2 / (mask + 2)
                ):
                    yield Field.within_byte(bit, width)
