"""How long each restless signal ever stands still, straight after moving briskly."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from firmware_py.can.fields import WORD_BITS, Field
from firmware_py.checks.freeze import LIVELY_FRAMES
from firmware_py.engine.incidents import PATIENCE_US
from firmware_py.frames import US
from training.data.stream import Stream, run_lengths

MIN_WIDTH = 8
# (changes in LIVELY_FRAMES frames, seconds spent that lively): the first that is safe is used.
# The gentler the movement, the likelier a natural stop, and the more evidence it takes.
PAYLOAD_LEVELS = ((3, 180), (6, 100), (10, 0), (14, 0))
SIGNAL_LEVELS = ((10, 60),)
MIN_LIVELY_FRAMES = 200
MIN_SHARE_LIVELY = 0.3
STILL_FACTOR = 2  # times the longest standstill seen, the wait for a verdict included
MIN_STILL_US = 800_000
MIN_STILL_FRAMES = 8
MAX_RULES = 5


def learn(stream: Stream) -> Iterator[tuple[object, ...]]:
    if not stream.period_us:
        return
    payloads = [Field(2 * word, 0, WORD_BITS) for word in range(min((stream.length + 7) // 8, 2))]
    fields = payloads + [field for field in stream.signals if field.width >= MIN_WIDTH]
    rules = [rule for field in fields if (rule := _rule(stream, field))]
    yield from rules[:MAX_RULES]


def _rule(stream: Stream, field: Field) -> tuple[object, ...] | None:
    values = field.read(stream.views)
    moved = np.append(True, values[1:] != values[:-1])
    still = run_lengths(~moved & stream.usable)
    moves = np.convolve(moved & stream.usable, np.ones(LIVELY_FRAMES, int))[: len(values)]
    liveliness = moves[np.arange(len(values)) - still]
    active = stream.usable & (values != 0) & (values != field.ones)
    rest = int(values[(still * active).argmax()])
    active &= values != rest
    limit = max(MIN_STILL_US // stream.period_us, MIN_STILL_FRAMES)
    for level, seconds in PAYLOAD_LEVELS if field.width == WORD_BITS else SIGNAL_LEVELS:
        lively = active & (liveliness >= level)
        needed = max(
            MIN_LIVELY_FRAMES, MIN_SHARE_LIVELY * active.sum(), seconds * US / stream.period_us
        )
        if lively.sum() < needed:
            continue
        if STILL_FACTOR * still[lively].max() <= limit + PATIENCE_US // stream.period_us:
            return stream.rule(field, limit, level, rest)
    return None
