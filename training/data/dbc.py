"""What a DBC file tells training about the signals, and where the traffic disagrees with it."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import accumulate, chain, islice, product
from operator import lshift
from typing import TYPE_CHECKING

from firmware_py.can.fields import Field
from firmware_py.dbc.naming import MAX_MUX_VALUES, NameFile, is_sound, kind_of, selectors
from firmware_py.decide import names
from firmware_py.frames import Array, format_id
from firmware_py.preprocess.sampler import MAX_WIDTH
from training.data import signals
from training.data.corpus import Corpus
from training.data.stream import Hints, Stream

if TYPE_CHECKING:
    from cantools.database.can import Message, Signal


class Database(NameFile):
    def named_signals(self, can_id: int) -> dict[str, signals.Signal]:
        message = self.message(can_id)
        return dict(_declared(message)) if message else {}

    def hints(self, ids: Array) -> dict[int, Hints]:
        self.require_a_match(ids)
        return {can_id: _hints(message) for can_id, message in self._matches(ids)}

    def remarks(self, corpus: Corpus) -> list[str]:
        """Where the file and the traffic disagree. The traffic is trusted."""
        return [
            f"{format_id(stream.can_id)} {message.name}: {remark}"
            for stream in corpus.streams()
            if (message := self.message(stream.can_id))
            for remark in _disagreements(stream, message)
        ]


def _field(signal: Signal) -> Field | None:
    if not is_sound(signal) or signal.is_float:
        return None
    return Field.at(names.signal_bits(signal.start, signal.length, kind_of(signal)))


def _pages(message: Message, signal: Signal) -> list[signals.Page | None]:
    """Nested multiplexers are read as one number. If they are not side by side, there is none."""
    if not signal.multiplexer_ids:
        return [None]
    parts = [
        (field, list(islice(chain.from_iterable(ranges), MAX_MUX_VALUES)))
        for mux, ranges in selectors(message, signal)
        if (field := _field(mux))
    ]
    for ordered in (
        (parts, parts[::-1]) if 0 < len(parts) == len(selectors(message, signal)) else ()
    ):
        selector = Field.at([bit for field, _ in ordered for bit in field.bits])
        if selector and selector.width <= 32:
            shifts = [0, *accumulate(field.width for field, _ in ordered)]
            every = islice(product(*(values for _, values in ordered)), MAX_MUX_VALUES)
            return [signals.Page(selector, sum(map(lshift, own, shifts))) for own in every]
    return []


def _declared(message: Message) -> Iterator[tuple[str, signals.Signal]]:
    for signal in message.signals:
        if field := _field(signal):
            for page in _pages(message, signal):
                yield signal.name, signals.Signal(field, signed=signal.is_signed, page=page)


def _hints(message: Message) -> Hints:
    plain = [(s, field) for s in message.signals if not s.multiplexer_ids and (field := _field(s))]
    ranges = []
    for signal, field in plain:
        declared = signal.minimum is not None and signal.maximum is not None and signal.scale
        if declared and not signal.is_signed:
            ends = (
                (end - signal.offset) / signal.scale
                for end in (signal.minimum or 0, signal.maximum or 0)
            )
            low, high = sorted(round(min(max(end, 0), 2**field.width - 1)) for end in ends)
            ranges += [(field, low, high)] * (0 < high - low < 2**field.width - 1)
    period_us = round(1000 * (message.cycle_time or 0))
    return Hints(
        tuple(field for _, field in plain),
        tuple(ranges),
        period_us,
        tuple(signal for _, signal in _declared(message)),
    )


def _disagreements(stream: Stream, message: Message) -> Iterator[str]:
    if stream.length != message.length:
        yield f"{message.length} bytes in the file, {stream.length} on the bus"
    claimed_us = stream.hints.period_us
    if claimed_us and not stream.hints.confirm(stream.period_us):
        seen = f"{stream.period_us / 1000:.4g} ms" if stream.period_us else "no steady period"
        yield f"a cycle time of {claimed_us / 1000:g} ms in the file, {seen} on the bus"
    kept = {signal.field for signal in stream.layout if signal.declared}
    for signal in message.signals:
        field = None if signal.multiplexer_ids else _field(signal)
        tried = field and field.width <= MAX_WIDTH and max(field.bits) < 8 * stream.length
        if kept | set(stream.signals) and tried and field not in kept:
            yield f"the traffic does not confirm {signal.name} as one number"
