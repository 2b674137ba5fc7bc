"""The IDs of J1939, which NMEA 2000 and ISOBUS share, and the messages that manage its network."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from firmware_py.frames import EXTENDED, Array

FIRST_BROADCAST_FORMAT = 0xF0  # below it, an ID holds a destination
EVERYONE, NO_ADDRESS = 0xFF, 0xFE
PRIORITY_BITS = 7 << 26

# Parameter group numbers (PGNs).
TSC1 = 0x0000
DM22, REQUEST_2, DM16, DM15, DM14, DM13, DM7 = (
    0xC300,
    0xC900,
    0xD700,
    0xD800,
    0xD900,
    0xDF00,
    0xE300,
)
ETP_DATA, ETP_CONTROL, TP_DATA, TP_CONTROL = 0xC700, 0xC800, 0xEB00, 0xEC00
ACKNOWLEDGEMENT, REQUEST, ADDRESS_CLAIM = 0xE800, 0xEA00, 0xEE00
DM3, DM11, COMMANDED_ADDRESS = 0xFECC, 0xFED3, 0xFED8

# These come in bursts, from whoever needs them.
MANAGEMENT = (
    *(DM22, REQUEST_2, DM16, DM15, DM14, DM13, DM7, ETP_DATA, ETP_CONTROL, TP_DATA, TP_CONTROL),
    *(ACKNOWLEDGEMENT, REQUEST, ADDRESS_CLAIM),
)


class Message(NamedTuple):
    """One frame with a destination."""

    position: int  # in its batch
    t_us: int
    can_id: int
    data: bytes

    @property
    def source(self) -> int:
        return self.can_id & 0xFF

    @property
    def destination(self) -> int:
        return self.can_id >> 8 & 0xFF

    def number(self, start: int, size: int) -> int:
        return int.from_bytes(self.data[start : start + size], "little")


def pgn_of(can_id: int) -> int:
    pgn = can_id >> 8 & 0x3FFFF
    return pgn if pgn >> 8 & 0xFF >= FIRST_BROADCAST_FORMAT else pgn & ~0xFF


def is_broadcast(can_id: Array) -> Array:
    """Of data frames' IDs: those with 29 bits and no destination, on either of J1939's pages."""
    is_extended = can_id >> 29 == EXTENDED >> 29
    found: Array = is_extended & (can_id >> 20 & 0x2F == FIRST_BROADCAST_FORMAT >> 4)
    return found


def id_fields(can_id: int) -> dict[str, int]:
    """What an alert says of a 29-bit ID."""
    if can_id < 0 or not can_id & EXTENDED:
        return {}
    fields = {"pgn": pgn_of(can_id), "source_address": can_id & 0xFF}
    if can_id >> 16 & 0xFF < FIRST_BROADCAST_FORMAT:
        fields["destination_address"] = can_id >> 8 & 0xFF
    return fields


def format_address(address: int) -> str:
    return "every ECU" if address == EVERYONE else f"address 0x{address:02X}"


class PgnFilter:
    """Picks the data frames of some PGNs that have a destination, at any priority."""

    def __init__(self, *pgns: int) -> None:
        priorities = EXTENDED | np.arange(8)[:, None] << 26
        self._wanted = np.zeros(1 << 16, bool)  # by an ID's upper half
        self._wanted[(priorities | np.array(pgns) << 8) >> 16] = True

    def __call__(self, can_id: Array) -> Array:
        wanted: Array = self._wanted.take(can_id >> 16)
        return wanted


is_command = PgnFilter(TSC1, *MANAGEMENT)
