"""GMLAN's unsegmented answers: fault codes and data packets come on an ID apart, without ISO-TP."""

from __future__ import annotations

from firmware_py.can import isotp
from firmware_py.frames import Array

READ_CODES, READ_PACKETS = 0xA9, 0xAA
TO_ALL = 0x101
# Each ECU's ID for requests, and the one for these answers.
ANSWER_IDS = dict(
    zip(
        (*range(0x241, 0x260), *isotp.OBD_REQUESTS),
        (*range(0x541, 0x560), *range(0x5E8, 0x5F0)),
        strict=True,
    )
)


def is_answer_id(can_id: Array) -> Array:
    found: Array = ((can_id >= 0x541) & (can_id < 0x560)) | (can_id >> 3 == 0x5E8 >> 3)
    return found


def expected(can_id: int, start: isotp.Start) -> dict[int, frozenset[int]]:
    """The IDs on which a request may be answered so, with the bytes that those frames begin with:
    the sub-function for fault codes, and otherwise the number of a packet that it asks for.
    """
    if start.head[0] not in (READ_CODES, READ_PACKETS):
        return {}
    if start.head[0] == READ_CODES:
        firsts = frozenset(start.head[1:2])
    else:  # a long list goes on in frames that are not read; 0 confirms a stop
        firsts = frozenset(b"\0" + start.head[2:]) if start.whole else frozenset(range(256))
    to_all = can_id in (TO_ALL, isotp.OBD_TO_ALL)
    return {own: firsts for asked, own in ANSWER_IDS.items() if to_all or asked == can_id}
