"""NMEA 2000's fast packets: a message of up to 223 bytes, in up to 32 frames on its own ID.

A frame's first byte holds the message's sequence number in its top 3 bits, and its own index below.
The first frame goes on with the message's length.
"""

from __future__ import annotations

from typing import Any

from firmware_py.can.j1939 import is_broadcast
from firmware_py.frames import CLASSIC_BYTES, EXTENDED, Array

FIRST_PGN, LAST_PGN = 0x1ED00, 0x1FFFF
INDEX_BITS, SEQUENCES = 5, 8
MAX_FRAMES = 1 << INDEX_BITS
MAX_BYTES = 223
FRAME_BYTES = CLASSIC_BYTES - 1  # of the message; the first frame has one less
TIMEOUT_US = 750_000  # between two frames of a message

DESCRIPTIONS = (126464, 126996, 126998)  # a device's PGN lists, product and configuration data
# The standard PGNs from FIRST_PGN on that are no fast packets. Many begin with a counter.
SINGLE_FRAMES = frozenset(
    (
        *(126992, 126993, 127245, 127250, 127251, 127252, 127257, 127258, 127488, 127493, 127500),
        *(127501, 127502, 127505, 127508, *range(127744, 127752), *range(128000, 128004), 128006),
        *(128007, 128008, 128259, 128267, 128768, 128769, 128776, 128777, 128778, 128780, 129025),
        *(129026, 129027, 129028, 129033, 129283, 129291, 129539, 129546, 129550, 130306),
        *(*range(130310, 130317), 130560, 130576, 130579, 130582, 130585),
    )
)


def may_be_spoken(ids: Array) -> bool:
    """Whether any of a bus's IDs has a broadcast's PGN, or a fast packet's."""
    return bool((is_broadcast(ids) | may_be_fast(ids)).any())


def may_be_fast(can_id: Any) -> Any:
    """Of a data frame's ID, or of each in an array. Many PGNs of this range are single frames.
    None has a checksum or a rolling counter, though the numbered parts of a message resemble both.
    """
    pgn = can_id >> 8 & 0x3FFFF
    return (can_id >> 29 == EXTENDED >> 29) & (pgn >= FIRST_PGN) & (pgn <= LAST_PGN)


def frames_for(size: Any) -> Any:
    return size // FRAME_BYTES + 1


def fragments(message: bytes, sequence: int) -> list[bytes]:
    content = bytes([len(message)]) + message
    return [
        bytes([sequence << INDEX_BITS | index]) + content[at : at + FRAME_BYTES].ljust(7, b"\xff")
        for index, at in enumerate(range(0, len(content), FRAME_BYTES))
    ]
