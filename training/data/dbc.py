"""A DBC file, matched to the IDs that the traffic has and compiled into tables."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from firmware_py.can.fields import WORD_BITS, Field
from firmware_py.config.text import decode_text
from firmware_py.engine import names
from firmware_py.errors import PirdError
from firmware_py.frames import EXTENDED, ID_MASK, Array, format_id, make_id
from firmware_py.preprocess.sampler import MAX_WIDTH
from training.data import signals
from training.data.corpus import Corpus
from training.data.stream import Hints, Stream

if TYPE_CHECKING:
    from cantools.database.can import Message, Signal

MAX_BYTES = 32 << 20
MAX_MUX_VALUES = 256
FIRST_BROADCAST_FORMAT = 0xF0  # below it, a J1939 ID holds a destination
NO_SENDER = "Vector__XXX"


class Database:
    def __init__(self, path: Path) -> None:
        self._path = path
        messages = _load(path)
        self._by_id = {make_id(m.frame_id & ID_MASK, m.is_extended_frame): m for m in messages}
        self._by_pgn = {
            _pgn(m.frame_id): m for m in reversed(messages) if m.is_extended_frame and _is_j1939(m)
        }

    def message(self, can_id: int) -> Message | None:
        exact = self._by_id.get(can_id)
        return exact or (self._by_pgn.get(_pgn(can_id)) if can_id & EXTENDED else None)

    def named_signals(self, can_id: int) -> dict[str, signals.Signal]:
        message = self.message(can_id)
        return dict(_declared(message)) if message else {}

    def hints(self, ids: Array) -> dict[int, Hints]:
        hints = {can_id: _hints(message) for can_id, message in self._matches(ids)}
        if not hints:
            raise PirdError(
                f"{self._path} describes none of the {len(ids)} IDs in the traffic; "
                "give this bus's DBC file, or leave out --dbc"
            )
        return hints

    def tables(self, ids: Array) -> dict[str, Array]:
        messages, rows = [], []
        for can_id, message in self._matches(ids):
            sender = next((name for name in message.senders if name != NO_SENDER), "")
            messages.append((can_id, _stored(message.name, 64), _stored(sender, 32)))
            rows += [(can_id, *row) for s in message.signals for row in _signal_rows(message, s)]
        return {
            "messages": np.array(messages, names.MESSAGES),
            "signals": np.array(rows, names.SIGNALS),
        }

    def remarks(self, corpus: Corpus) -> list[str]:
        """Where the file and the traffic disagree. The traffic is trusted."""
        return [
            f"{format_id(stream.can_id)} {message.name}: {remark}"
            for stream in corpus.streams()
            if (message := self.message(stream.can_id))
            for remark in _disagreements(stream, message)
        ]

    def _matches(self, ids: Array) -> Iterator[tuple[int, Message]]:
        return ((i, message) for i in ids["can_id"].tolist() if (message := self.message(i)))


def _load(path: Path) -> list[Message]:
    import cantools.database

    if path.stat().st_size > MAX_BYTES:
        raise PirdError(f"{path} is over {MAX_BYTES >> 20} MB; give the DBC file of one bus")
    database = cantools.database.can.Database(strict=False)
    try:
        database.add_dbc_string(decode_text(path.read_bytes()).replace("\r\n", "\n"))
    except Exception as error:  # the parser lets many kinds through
        cause = " ".join(str(error).split())[:200]
        raise PirdError(f"{path} is not a readable DBC file ({cause}); mend it") from error
    return database.messages


def _is_j1939(message: Message) -> bool:
    """Marked so, or in the broadcast range that only J1939 and its relatives use."""
    from cantools import j1939

    pdu_format = j1939.frame_id_unpack(message.frame_id & ID_MASK).pdu_format
    return message.protocol == "j1939" or bool(pdu_format >= FIRST_BROADCAST_FORMAT)


def _pgn(can_id: int) -> int:
    from cantools import j1939

    return int(j1939.pgn_from_frame_id(can_id & ID_MASK))


def _kind(signal: Signal) -> int:
    big_endian = signal.byte_order == "big_endian"
    return (
        names.BIG_ENDIAN * big_endian
        | names.SIGNED * signal.is_signed
        | names.FLOAT * signal.is_float
    )


def _is_sound(signal: Signal) -> bool:
    return 0 < signal.length <= WORD_BITS and 0 <= signal.start < 8 * WORD_BITS


def _field(signal: Signal) -> Field | None:
    if not _is_sound(signal) or signal.is_float:
        return None
    return Field.at(names.signal_bits(signal.start, signal.length, _kind(signal)))


def _declared(message: Message) -> Iterator[tuple[str, signals.Signal]]:
    by_name = {signal.name: signal for signal in message.signals}
    for signal in message.signals:
        pages: list[signals.Page | None] = [None]
        if signal.multiplexer_ids:
            mux = by_name.get(signal.multiplexer_signal or "")
            # Under a multiplexer that is itself multiplexed, one value does not settle the layout.
            selector = _field(mux) if mux and not mux.multiplexer_ids else None
            values = [v for v in signal.multiplexer_ids[:MAX_MUX_VALUES] if 0 <= v < 1 << 32]
            pages = [signals.Page(selector, value) for value in values if selector]
        if field := _field(signal):
            for page in pages:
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


def _signal_rows(message: Message, signal: Signal) -> Iterator[tuple[object, ...]]:
    """One row, or one for each value of the multiplexer that selects the signal."""
    if not _is_sound(signal):
        return
    selectors: list[tuple[int, int, int, int]] = [(0, 0, 0, 0)]
    mux = next((s for s in message.signals if s.name == signal.multiplexer_signal), None)
    if mux and _is_sound(mux) and signal.multiplexer_ids:
        values = [value for value in signal.multiplexer_ids if 0 <= value < 1 << 32]
        selectors = [(mux.start, mux.length, _kind(mux), v) for v in values[:MAX_MUX_VALUES]]
    text = _stored(signal.name, 64), _stored(signal.unit or "", 16)
    for selector in selectors:
        yield (
            signal.start,
            signal.length,
            _kind(signal),
            *selector,
            signal.scale,
            signal.offset,
            *text,
        )


def _stored(text: str, size: int) -> bytes:
    return text.encode()[:size].decode(errors="ignore").encode()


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
