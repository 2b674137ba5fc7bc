"""The CAN frames in a capture's packets, whose header, byte order and echoes vary."""

from __future__ import annotations

import struct
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from firmware_py import frames
from firmware_py.logs.text import MAX_SECONDS, Row

SOCKETCAN, COOKED, COOKED_2 = 227, 113, 276  # link types
CAN_PROTOCOLS = (b"\x00\x0c", b"\x00\x0d")  # classic and FD, in a cooked header
OUTGOING = 4  # a cooked header's type of packet
HEADER_BYTES, FD_MTU, XL_FLAG = 8, 72, 0x80
ECHO_US, MAX_AWAITED = frames.US, 1024  # a frame may wait so long in a queue that is so deep


class Interface(NamedTuple):
    name: str
    link: int
    order: str
    ticks: int  # in a second


class CanPacket(NamedTuple):
    bus: str
    t_us: int
    order: str  # of its ID, by the specification
    sent: bool  # by the machine that captured it
    content: bytes  # a struct can_frame or canfd_frame

    def number(self, swapped: bool) -> int:
        return int.from_bytes(
            self.content[:4], "little" if (self.order == "<") != swapped else "big"
        )

    @property
    def may_be_zeroed(self) -> bool:
        """Its last byte that matters is 0: that of the data, or else the length."""
        length = self.content[4]
        return not length or not any(self.content[HEADER_BYTES + length - 1 :])


def unwrap(interface: Interface, ticks: int, packet: bytes) -> CanPacket | None:
    """None for any other kind. After a cooked header, the ID has the byte order of the machine
    that captured it.
    """
    bus, order, sent = interface.name, interface.order, False
    if interface.link == SOCKETCAN:
        order = ">"
    elif interface.link == COOKED and packet[14:16] in CAN_PROTOCOLS:
        sent, packet = packet[1] == OUTGOING, packet[16:]
    elif interface.link == COOKED_2 and packet[:2] in CAN_PROTOCOLS:
        bus, sent, packet = (
            str(int.from_bytes(packet[4:8], "big")),
            packet[10] == OUTGOING,
            packet[20:],
        )
    else:
        return None
    if len(packet) < HEADER_BYTES:
        raise ValueError("a frame is shorter than its header")
    if packet[4] & XL_FLAG:
        return None
    return CanPacket(bus, ticks * frames.US // interface.ticks, order, sent, packet)


def are_swapped(packets: Sequence[CanPacket]) -> bool:
    """Old releases of libpcap, and Scapy on request, write the ID in the other byte order."""
    as_given, swapped = (
        sum(_is_likely(packet.number(swap), packet.content) for packet in packets)
        for swap in (False, True)
    )
    return swapped > as_given


def _is_likely(can_id: int, content: bytes) -> bool:
    if can_id & frames.REMOTE and any(content[HEADER_BYTES:]):
        return False
    if can_id & frames.EXTENDED:  # an 11-bit ID in the wrong order ends in two empty bytes
        return not can_id & frames.ERROR and bool(can_id & 0xFFFF)
    return can_id & frames.ID_MASK <= 0xFFFF


def row_of(packet: CanPacket, swapped: bool) -> Row:
    can_id, (length, flags) = packet.number(swapped), struct.unpack_from("4xBB", packet.content)
    is_fd = len(packet.content) == FD_MTU or flags & frames.FD or length > frames.CLASSIC_BYTES
    length = 0 if can_id & frames.REMOTE else length
    data = packet.content[HEADER_BYTES:][:length]
    if len(data) != length or length > frames.FD_BYTES or packet.t_us > MAX_SECONDS * frames.US:
        raise ValueError("a frame has an impossible length or time")
    if not can_id & frames.ERROR:
        can_id |= frames.make_id(can_id & frames.ID_MASK, False)
    return Row(packet.bus, packet.t_us, can_id, data, flags & 3 | frames.FD if is_fd else 0)


class Echoes:
    """A frame that the machine sends is captured on its way out, and again as it comes back."""

    def __init__(self) -> None:
        self.count = 0
        self._awaited: deque[Row] = deque(maxlen=MAX_AWAITED)

    def is_echo(self, row: Row, sent: bool) -> bool:
        while self._awaited and self._awaited[0].t_us < row.t_us - ECHO_US:
            self._awaited.popleft()
        if sent:
            self._awaited.append(row)
            return False
        for own in self._awaited:
            if (own.can_id, own.data, own.bus) == (row.can_id, row.data, row.bus):
                self._awaited.remove(own)
                self.count += 1
                return True
        return False
