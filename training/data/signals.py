"""The signals of one ID: where each lies, and what kind of thing it is."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from firmware_py.can.fields import Field, payload_views, wrapped
from firmware_py.frames import Array, fit_width, payload_width
from firmware_py.preprocess.sampler import MAX_WIDTH
from training.data.multiplexers import MAX_PAGES, find_multiplexer
from training.data.segments import Bits, Changes, segment

FLAG, ENUMERATION, NUMBER, COUNTER = "flag", "enumeration", "number", "counter"
NOISE, MULTIPLEXER, CONSTANT = "noise", "multiplexer", "constant"  # a checksum is noise

MIN_NUMBER_VALUES = 9  # more than three bits can hold
MIN_SHARE_COUNTING = 0.8  # of the frames; a counter may wrap early, and frames get lost
MAX_USUAL_STEP = 1 / 8  # of a number's span; random values are a quarter of it apart
MAX_COST_RATIO = 1.5  # of a declared field against the best cut of its bits


class Page(NamedTuple):
    """The frames in which a multiplexer has one value."""

    field: Field
    value: int


class Signal(NamedTuple):
    field: Field
    kind: str = NUMBER
    signed: bool = False
    missing: int | None = None  # the raw value that means "not available"
    page: Page | None = None
    declared: bool = False  # by a DBC file

    def fits(self, length: int) -> bool:
        """It lies in a payload of this many bytes."""
        return max(self.field.bits + (self.page.field.bits if self.page else [])) < 8 * length


def find_layout(data: Array, steps: Array, declared: Sequence[Signal] = ()) -> list[Signal]:
    """`steps` are the rows that directly follow the row before. `declared` signals stand unless
    the traffic contradicts them, and the other bits that move are cut into fields.
    """
    size = data.shape[1]
    views = payload_views(fit_width(data, payload_width(np.array(size))))
    declared = [s for s in declared if s.fits(size) and s.field.width <= MAX_WIDTH]
    pages = sorted({s.page for s in declared if s.page})
    paged = _mask(size, [bit for s in declared if s.page for bit in s.field.bits])
    if not declared and (found := find_multiplexer(data[steps])):
        values = np.unique(found.field.read(views)[steps])[:MAX_PAGES]
        pages = [Page(found.field, value) for value in values.tolist()]
        paged = found.paged * np.uint8(0xFF)
    selectors = sorted({page.field for page in pages})
    plain = ~(paged | _mask(size, [bit for field in selectors for bit in field.bits]))
    signals = [Signal(field, MULTIPLEXER, declared=bool(declared)) for field in selectors]
    own = [s for s in declared if not s.page and s.field not in selectors]
    signals += _signals(data, views, steps, plain, own)
    for page in pages:
        rows, page_steps = rows_of(page, views, steps)
        own = [s for s in declared if s.page == page]
        bits = _mask(size, [bit for s in own for bit in s.field.bits]) if declared else paged
        found_here = _signals(data[rows], views[rows], page_steps, bits, own)
        signals += [signal._replace(page=page) for signal in found_here]
    return sorted(signals, key=lambda s: (s.page.value if s.page else -1, min(s.field.bits)))


def find_signals(data: Array, steps: Array, declared: Sequence[Field] = ()) -> list[Field]:
    """The fields that move, outside any multiplexer."""
    return plain_fields(find_layout(data, steps, [Signal(field) for field in declared]))


def plain_fields(signals: Sequence[Signal]) -> list[Field]:
    return [s.field for s in signals if not s.page and s.kind != CONSTANT]


def rows_of(page: Page | None, views: Array, steps: Array) -> tuple[Array, Array]:
    """The rows on a page, and which of those follow the one before with no break in between."""
    rows = np.arange(len(views))
    if page is None:
        return rows, steps
    rows = rows[page.field.read(views) == page.value]
    steps_so_far = steps.searchsorted(rows, side="right")
    return rows, (np.diff(steps_so_far) == np.diff(rows)).nonzero()[0] + 1


def _mask(size: int, bits: Sequence[int]) -> Array:
    return np.packbits(np.isin(np.arange(8 * size), bits), bitorder="little")


def _signals(
    data: Array, views: Array, steps: Array, mask: Array, declared: Sequence[Signal]
) -> Iterator[Signal]:
    if not len(steps) or not len(mask):
        return
    changes = Changes.of(data, steps, mask)
    fields = segment(changes)
    if kept := [s for s in declared if not _contradicted(s.field, fields, changes)]:
        mask = mask & ~_mask(len(mask), [bit for s in kept for bit in s.field.bits])
        fields = segment(Changes.of(data, steps, mask))
    for signal in kept:
        found = _classify(signal.field, views, steps)
        yield found._replace(signed=signal.signed, declared=True)
    yield from (_classify(field, views, steps) for field in map(Field.at, fields) if field)


def _contradicted(field: Field, found: Sequence[Bits], changes: Changes) -> bool:
    """Its bits are far better described in other pieces, as with the wrong byte order."""
    own = set(field.bits)
    pieces = [piece for bits in found if (piece := [bit for bit in bits if bit in own])]
    least = sum(changes.cost(piece) for piece in pieces)
    return bool(pieces) and changes.cost(field.bits) > MAX_COST_RATIO * least


def _classify(field: Field, views: Array, steps: Array) -> Signal:
    values, modulus = field.read(views), 1 << field.width
    after, before = values[steps], values[steps - 1]
    seen = np.union1d(after, before)
    if np.array_equal(after, before):
        return Signal(field, CONSTANT)
    if field.width == 1:
        return Signal(field, FLAG)
    step = wrapped(after - before, modulus)
    usual = np.median(step)
    if usual and np.mean(step == usual) >= MIN_SHARE_COUNTING - 1 / len(seen):
        return Signal(field, COUNTER)
    if (len(seen) < MIN_NUMBER_VALUES and np.ptp(seen) >= len(seen)) or len(seen) <= 2:
        return Signal(field, ENUMERATION)
    if np.median(np.abs(step[step != 0])) > max(MAX_USUAL_STEP * modulus, 1):
        return Signal(field, NOISE if np.mean(step != 0) > 0.5 else ENUMERATION)
    missing = _missing(seen, after, before, modulus)
    valid = (after != missing) & (before != missing)
    # A signed number passes between all ones and zero; an unsigned one, between its two halves.
    crossings = valid & ((after >= modulus // 2) != (before >= modulus // 2))
    through_zero = (after - before != step)[crossings]
    signed = len(through_zero) > 0 and bool(through_zero.mean() > 0.9)
    return Signal(field, NUMBER, signed, missing)


def _missing(seen: Array, after: Array, before: Array, modulus: int) -> int | None:
    """A marker lies far from every other value, at an end of the unsigned or the signed range."""
    usual = np.median(np.abs(wrapped(after - before, modulus))[after != before])
    for marker in np.intersect1d(seen, [modulus - 1, modulus - 2, modulus // 2 - 1, modulus // 2]):
        others = seen[seen != marker]
        if np.abs(others - marker).min() > max(modulus * MAX_USUAL_STEP / 2, 4 * usual):
            return int(marker)
    return None
