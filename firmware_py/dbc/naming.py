"""A DBC file's messages, matched to the IDs of a bus, and compiled into the tables of names."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from firmware_py.can.fields import WORD_BITS
from firmware_py.can.j1939 import FIRST_BROADCAST_FORMAT
from firmware_py.config import reading
from firmware_py.dbc.file import load
from firmware_py.dbc.ranges import ranges_in
from firmware_py.dbc.statements import NOBODY
from firmware_py.decide import names
from firmware_py.errors import PirdError
from firmware_py.frames import EXTENDED, ID_MASK, Array, make_id
from firmware_py.model.profile import IDS, Profile

if TYPE_CHECKING:
    from cantools.database.can import Database as Parsed
    from cantools.database.can import Message, Signal

MAX_MUX_VALUES = 256


class NameFile:
    def __init__(self, path: Path) -> None:
        self._path, parsed = path, load(path, reading.current().dbc_encoding)
        messages, all_j1939 = parsed.messages, _says_j1939(parsed)
        self._by_id = {make_id(m.frame_id & ID_MASK, m.is_extended_frame): m for m in messages}
        self._by_pgn = {
            _pgn(m.frame_id): m
            for m in reversed(messages)
            if m.is_extended_frame and (all_j1939 or _is_j1939(m))
        }

    def message(self, can_id: int) -> Message | None:
        exact = self._by_id.get(can_id)
        return exact or (self._by_pgn.get(_pgn(can_id)) if can_id & EXTENDED else None)

    def tables(self, ids: Array) -> dict[str, Array]:
        messages, rows = [], []
        for can_id, message in self._matches(ids):
            sender = next((name for name in message.senders if name != NOBODY), "")
            messages.append((can_id, _stored(message.name, 64), _stored(sender, 32)))
            rows += [(can_id, *row) for s in message.signals for row in _signal_rows(message, s)]
        return {
            "messages": np.array(messages, names.MESSAGES),
            "signals": np.array(rows, names.SIGNALS),
        }

    def require_a_match(self, ids: Array) -> None:
        if not any(self._matches(ids)):
            raise PirdError(
                f"{self._path} describes none of the {len(ids)} IDs in the traffic; "
                "give this bus's DBC file, or leave out --dbc"
            )

    def named(self, profile: Profile) -> Profile:
        """With this file's names in place of its own, also for IDs that training never saw."""
        self.require_a_match(profile.ids)
        listed = np.zeros(len(every := {*self._by_id, *profile.ids["can_id"].tolist()}), IDS)
        listed["can_id"] = sorted(every)
        return replace(profile, tables={**profile.tables, **self.tables(listed)})

    def _matches(self, ids: Array) -> Iterator[tuple[int, Message]]:
        return ((i, message) for i in ids["can_id"].tolist() if (message := self.message(i)))


def with_names(
    profiles: Mapping[str | None, Profile], dbc: Path | None
) -> dict[str | None, Profile]:
    """The profiles of a bundle's buses, as `--dbc` wants them named."""
    if dbc and len(profiles) > 1:
        listed = ", ".join(map(str, profiles))
        raise PirdError(f"a DBC file is for one bus; choose among {listed} with --channel")
    return {bus: NameFile(dbc).named(own) if dbc else own for bus, own in profiles.items()}


def _says_j1939(database: Parsed) -> bool:
    """Or one of the protocols built on it."""
    given, defined = (
        (getattr(database.dbc, part, None) or {}).get("ProtocolType")
        for part in ("attributes", "attribute_definitions")
    )
    protocol = given.value if given else defined.default_value if defined else ""
    return bool(re.search("1939|11783|ISOBUS|NMEA", str(protocol), re.IGNORECASE))


def _is_j1939(message: Message) -> bool:
    """Marked so, or in the broadcast range that only J1939 and its relatives use."""
    from cantools import j1939

    pdu_format = j1939.frame_id_unpack(message.frame_id & ID_MASK).pdu_format
    return message.protocol == "j1939" or bool(pdu_format >= FIRST_BROADCAST_FORMAT)


def _pgn(can_id: int) -> int:
    from cantools import j1939

    return int(j1939.pgn_from_frame_id(can_id & ID_MASK))


def kind_of(signal: Signal) -> int:
    big_endian = signal.byte_order == "big_endian"
    return (
        names.BIG_ENDIAN * big_endian
        | names.SIGNED * signal.is_signed
        | names.FLOAT * signal.is_float
    )


def is_sound(signal: Signal) -> bool:
    return 0 < signal.length <= WORD_BITS and 0 <= signal.start < 8 * WORD_BITS


def selectors(message: Message, signal: Signal) -> list[tuple[Signal, list[range]]]:
    """Each multiplexer above the signal, the nearest first, with the values that select it."""
    by_name, found = {own.name: own for own in message.signals}, []
    while signal.multiplexer_ids and (mux := by_name.pop(signal.multiplexer_signal or "", None)):
        found.append((mux, ranges_in(signal.multiplexer_ids)[:MAX_MUX_VALUES]))
        signal = mux
    return found


def _signal_rows(message: Message, signal: Signal) -> Iterator[tuple[object, ...]]:
    """One row, or one for each value or end of a range of its multiplexer; and those for the outer
    multiplexers.
    """
    above = selectors(message, signal)
    if not all(is_sound(own) for own in (signal, *(mux for mux, _ in above))):
        return
    rest = signal.scale, signal.offset, _stored(signal.name, 64), _stored(signal.unit or "", 16)
    if not above:
        yield signal.start, signal.length, kind_of(signal), 0, 0, 0, 0, *rest
    for depth, (mux, ranges) in enumerate(above):
        own = signal.start, 0 if depth else signal.length, kind_of(signal), mux.start, mux.length
        for values in ranges:
            yield *own, kind_of(mux), values[0], *rest
            if values[-1] > values[0]:
                yield *own, kind_of(mux) | names.RANGE_END, values[-1], *rest


def _stored(text: str, size: int) -> bytes:
    return text.encode()[:size].decode(errors="ignore").encode()
