"""pcap and pcapng of SocketCAN, as tcpdump and Wireshark write them, also from the `any` device."""

from __future__ import annotations

import io
import logging
import struct
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from firmware_py import frames
from firmware_py.errors import LogError
from firmware_py.logs.source import Chunk, open_bytes
from firmware_py.logs.text import MAX_SECONDS, Row, chunks, no_timestamps, warn_skipped

logger = logging.getLogger(__name__)

# By pcap's first bytes: the byte order, and its ticks in a second.
KINDS = {
    struct.pack(f"{order}L", magic): (order, ticks)
    for order in "<>"
    for magic, ticks in ((0xA1B2C3D4, 10**6), (0xA1B23C4D, 10**9))
}
SECTION = b"\x0a\x0d\x0d\x0a"
MAGIC = (*KINDS, SECTION)
MAX_BLOCK_BYTES, MAX_INTERFACES = 16 << 20, 1024
SOCKETCAN, COOKED, COOKED_2 = 227, 113, 276  # link types
CAN_PROTOCOLS = (b"\x00\x0c", b"\x00\x0d")  # classic and FD, in a cooked header
INTERFACE, OLD_PACKET, SIMPLE_PACKET, PACKET = 1, 2, 3, 6  # pcapng's blocks
NAME, RESOLUTION = 2, 9  # options of an interface
HEADER_BYTES, FD_MTU, XL_FLAG = 8, 72, 0x80


class _Interface(NamedTuple):
    name: str
    link: int
    order: str
    ticks: int  # in a second


Packet = tuple[_Interface, int, bytes]  # with its time in ticks


def read(path: Path, start: int) -> Iterator[Chunk]:
    return chunks(_rows(path))


def _rows(path: Path) -> Iterator[Row]:
    skipped, count = Counter[str](), 0
    with open_bytes(path) as file:
        magic = file.read(4)
        try:
            for packet in (
                _blocks(path, file) if magic == SECTION else _records(file, *KINDS[magic])
            ):
                if row := _row(*packet):
                    count += 1
                    yield row
                else:
                    skipped["other packets"] += 1
        except EOFError:
            logger.warning("%s: the file is cut short; using what is there", path)
        except (ValueError, LookupError, struct.error) as error:
            raise LogError(
                f"{path} is damaged after {count} frames ({error}); copy it again"
            ) from error
    if skipped and not count:
        raise LogError(
            f"{path} holds no SocketCAN frames; capture on a CAN interface, such as can0"
        )
    warn_skipped(path, skipped)


def _take(file: io.BufferedIOBase, size: int) -> bytes:
    if not 0 <= size <= MAX_BLOCK_BYTES:
        raise ValueError("a block has an impossible size")
    if len(content := file.read(size)) < size:
        raise EOFError
    return content


def _records(file: io.BufferedIOBase, order: str, ticks: int) -> Iterator[Packet]:
    (link,) = struct.unpack(f"{order}16xL", _take(file, 20))
    interface = _Interface("0", link & 0xFFFF, order, ticks)
    while first := file.read(1):
        seconds, fraction, size = struct.unpack(f"{order}LLL4x", first + _take(file, 15))
        yield interface, seconds * ticks + fraction, _take(file, size)


def _blocks(path: Path, file: io.BufferedIOBase) -> Iterator[Packet]:
    order, interfaces, begin = "<", list[_Interface](), SECTION
    while begin:
        head = begin + _take(file, 12 - len(begin))
        if head.startswith(SECTION):
            order, interfaces = "<" if head[8] == 0x4D else ">", []
        kind, size = struct.unpack_from(f"{order}LL", head)
        body = head[8:] + _take(file, size - 12)
        if body[-4:] != head[4:8]:
            raise ValueError("a block's two sizes differ")
        if kind == INTERFACE and len(interfaces) < MAX_INTERFACES:
            interfaces.append(_interface(body[:-4], order, len(interfaces)))
        elif kind in (PACKET, OLD_PACKET):
            number, high, low, size = struct.unpack_from(
                order + ("LLLL" if kind == PACKET else "H2xLLL"), body
            )
            yield interfaces[number], high << 32 | low, body[20:-4][:size]
        elif kind == SIMPLE_PACKET:
            raise no_timestamps(path)
        begin = file.read(4)


def _interface(body: bytes, order: str, number: int) -> _Interface:
    options, at = {}, 8
    while at + 4 <= len(body):
        code, size = struct.unpack_from(f"{order}HH", body, at)
        options[code] = body[at + 4 : at + 4 + size]
        at += 4 + -(-size // 4) * 4
    power = options.get(RESOLUTION, b"\6")[0]
    name = options.get(NAME, b"").rstrip(b"\0").decode(errors="replace")[:32] or str(number)
    link = struct.unpack_from(f"{order}H", body)[0]
    return _Interface(name, link, order, 2 ** (power - 0x80) if power & 0x80 else 10**power)


def _row(interface: _Interface, ticks: int, packet: bytes) -> Row | None:
    """After a cooked header, the ID has the byte order of the machine that captured it."""
    bus, order = interface.name, interface.order
    if interface.link == SOCKETCAN:
        order = ">"
    elif interface.link == COOKED and packet[14:16] in CAN_PROTOCOLS:
        packet = packet[16:]
    elif interface.link == COOKED_2 and packet[:2] in CAN_PROTOCOLS:
        bus, packet = str(int.from_bytes(packet[4:8], "big")), packet[20:]
    else:
        return None
    can_id, length, flags = struct.unpack_from(f"{order}LBB", packet)
    if length & XL_FLAG:
        return None
    is_fd = len(packet) == FD_MTU or flags & frames.FD or length > frames.CLASSIC_BYTES
    length = 0 if can_id & frames.REMOTE else length
    data, t_us = packet[HEADER_BYTES:][:length], ticks * frames.US // interface.ticks
    if len(data) != length or length > frames.FD_BYTES or t_us > MAX_SECONDS * frames.US:
        raise ValueError("a frame has an impossible length or time")
    if not can_id & frames.ERROR:
        can_id |= frames.make_id(can_id & frames.ID_MASK, False)
    return Row(bus, t_us, can_id, data, flags & 3 | frames.FD if is_fd else 0)
