"""ISO-TP (ISO 15765-2) frames. The service is in the first one, so no message is reassembled."""

from __future__ import annotations

from typing import NamedTuple

from firmware_py.frames import CLASSIC_BYTES, EXTENDED, Array

SINGLE, FIRST, CONSECUTIVE, FLOW_CONTROL = range(4)  # the high nibble of the control byte
SECOND_FRAME, LAST_FLOW_STATUS = 0x21, 0x32
OFFSETS = (0, 1)  # of the control byte: extended and mixed addressing put an address before it

OBD_TO_ALL, OBD_REQUESTS, OBD_REPLIES = 0x7DF, range(0x7E0, 0x7E8), range(0x7E8, 0x7F0)
FIRST_USUAL_ID = 0x600  # most makers put their other testers and ECUs from here up
FIRST_MAKERS_ID = 0x700  # and few put anything else from here up
PHYSICAL_FORMATS, FUNCTIONAL_FORMATS = (0xDA, 0xCE), (0xDB, 0xCD)  # of 29-bit IDs


class Start(NamedTuple):
    """The single or first frame of a message."""

    address: int | None
    size: int  # of the whole message
    head: bytes  # as much of it as this frame holds; never empty
    tidy: bool  # the rest of the frame, if any, is filled with one value

    @property
    def whole(self) -> bool:
        """It is a single frame."""
        return self.size == len(self.head)

    @property
    def offset(self) -> int:
        return int(self.address is not None)


def read_start(data: bytes, offset: int) -> Start | None:
    if len(data) < offset + 2:
        return None
    kind, size, at = data[offset] >> 4, data[offset] & 0xF, offset + 1
    if kind == FIRST and len(data) >= CLASSIC_BYTES:
        size, at = size << 8 | data[at], at + 1
        if not size:  # over 4,095 bytes
            size, at = int.from_bytes(data[at : at + 4], "big"), at + 4
        fits = size > len(data) - at
    else:
        if not size and len(data) > CLASSIC_BYTES:  # CAN FD
            size, at = data[at], at + 1
        fits = kind == SINGLE and 0 < size <= len(data) - at
    if not fits:
        return None
    tidy = len(set(data[at + size :])) <= 1
    return Start(data[0] if offset else None, size, data[at : at + size], tidy)


def is_flow_control(data: bytes, offset: int) -> bool:
    formed = len(data) >= offset + 3 and FLOW_CONTROL << 4 <= data[offset] <= LAST_FLOW_STATUS
    return formed and len(set(data[offset + 3 :])) <= 1


def is_consecutive(data: bytes, offset: int) -> bool:
    return len(data) > offset + 1 and data[offset] >> 4 == CONSECUTIVE


def id_format(can_id: int) -> int | None:
    """The PDU format of a 29-bit ID on data page 0."""
    return can_id >> 16 & 0x3FF if can_id & EXTENDED else None


def is_functional(can_id: int) -> bool:
    """It addresses every ECU."""
    return can_id == OBD_TO_ALL or id_format(can_id) in FUNCTIONAL_FORMATS


def is_reserved(can_id: int) -> bool:
    """A standard keeps this ID for diagnostic requests."""
    physical = can_id in OBD_REQUESTS or id_format(can_id) in PHYSICAL_FORMATS
    return physical or is_functional(can_id)


def partner(can_id: int) -> int | None:
    """The ID whose requests this one answers, where a standard says so."""
    if can_id in OBD_REPLIES:
        return can_id - len(OBD_REPLIES)
    if id_format(can_id) in PHYSICAL_FORMATS:
        return can_id & ~0xFFFF | (can_id & 0xFF) << 8 | can_id >> 8 & 0xFF
    return None


def in_usual_range(can_id: Array) -> Array:
    """Which of these data frames' IDs are of the kind that diagnostics usually have."""
    pdu_format = can_id >> 16 & 0xE3FF  # with the bits that mark the kind of frame
    usual: Array = (can_id >= FIRST_USUAL_ID) & (can_id <= 0x7FF)
    for known in (*PHYSICAL_FORMATS, *FUNCTIONAL_FORMATS):
        usual |= pdu_format == EXTENDED >> 16 | known
    return usual
