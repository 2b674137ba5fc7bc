"""pcap and pcapng of SocketCAN, as tcpdump and Wireshark write them, also from the `any` device."""

from __future__ import annotations

import io
import logging
import struct
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

from firmware_py.errors import LogError
from firmware_py.logs.pcap_packets import CanPacket, Echoes, Interface, are_swapped, row_of, unwrap
from firmware_py.logs.source import Chunk, open_bytes
from firmware_py.logs.text import Row, chunks, no_timestamps, warn_skipped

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
INTERFACE, OLD_PACKET, SIMPLE_PACKET, PACKET = 1, 2, 3, 6  # pcapng's blocks
NAME, RESOLUTION = 2, 9  # options of an interface
PACKETS_TO_JUDGE = 200  # for the byte order
MAX_OTHER_BLOCKS, MAX_PACKETS_BEFORE = 10_000, 200_000  # in a row; and before the first frame

Packet = tuple[Interface, int, bytes]  # with its time in ticks


class _Zeros(EOFError):
    """The rest of the file is zeros, as after a power cut."""


def read(path: Path, start: int) -> Iterator[Chunk]:
    return chunks(_rows(path))


def _rows(path: Path) -> Iterator[Row]:
    count, echoes = 0, Echoes()
    try:
        packets = _can_packets(path)
        first = list(islice(packets, PACKETS_TO_JUDGE))
        if swapped := are_swapped(first):
            logger.warning("%s: the IDs have the wrong byte order, and are turned round", path)
        for count, packet in enumerate(chain(first, packets), 1):  # noqa: B007
            if not echoes.is_echo(row := row_of(packet, swapped), packet.sent):
                yield row
    except (ValueError, LookupError, struct.error) as error:
        where = f"after {count} frames" if count else "near its start"
        raise LogError(f"{path} is damaged {where} ({error}); copy it again") from error
    if echoes.count:
        logger.warning("%s: %d echoes of the machine's own frames are left out", path, echoes.count)


def _can_packets(path: Path) -> Iterator[CanPacket]:
    """One behind, as zeros may have begun within the last."""
    others, held = 0, None
    with open_bytes(path) as file:
        magic = file.read(4)
        try:
            for packet in (
                _blocks(path, file) if magic == SECTION else _records(file, *KINDS[magic])
            ):
                if found := unwrap(*packet):
                    yield from [held] if held else ()
                    held = found
                elif (others := others + 1) > MAX_PACKETS_BEFORE and not held:
                    break
        except _Zeros:
            logger.warning("%s: the file is cut short, and ends in zeros; using the rest", path)
            if held and magic != SECTION and held.may_be_zeroed:
                held, others = None, 0
        except EOFError:
            logger.warning("%s: the file is cut short; using what is there", path)
    if others and not held:
        where = f" in its first {MAX_PACKETS_BEFORE:,} packets" * (others > MAX_PACKETS_BEFORE)
        raise LogError(
            f"{path} holds no SocketCAN frames{where}; capture on a CAN interface, such as can0"
        )
    yield from [held] if held else ()
    warn_skipped(path, Counter({"other packets": others} if others else {}))


def _ends_in_zeros(file: io.BufferedIOBase) -> Exception:
    """For a size of 0."""
    while rest := file.read(MAX_BLOCK_BYTES):
        if rest.count(0) < len(rest):
            return ValueError("zeros in place of a block")
    return _Zeros()


def _take(file: io.BufferedIOBase, size: int) -> bytes:
    if not 0 <= size <= MAX_BLOCK_BYTES:
        raise ValueError("a block has an impossible size")
    if len(content := file.read(size)) < size:
        raise EOFError
    return content


def _records(file: io.BufferedIOBase, order: str, ticks: int) -> Iterator[Packet]:
    (link,) = struct.unpack(f"{order}16xL", _take(file, 20))
    interface = Interface("0", link & 0xFFFF, order, ticks)
    while first := file.read(1):
        seconds, fraction, size = struct.unpack(f"{order}LLL4x", first + _take(file, 15))
        if not size:
            raise _ends_in_zeros(file)
        yield interface, seconds * ticks + fraction, _take(file, size)


def _blocks(path: Path, file: io.BufferedIOBase) -> Iterator[Packet]:
    order, interfaces, begin = "<", list[Interface](), SECTION
    others = 0  # blocks since the last packet
    while begin:
        head = begin + _take(file, 12 - len(begin))
        if head.startswith(SECTION):
            order, interfaces = "<" if head[8] == 0x4D else ">", []
        kind, size = struct.unpack_from(f"{order}LL", head)
        body = head[8:] + _take(file, size - 12) if size >= 12 else head[8:]
        if body[-4:] != head[4:8] or size < 12:
            raise ValueError("a block's two sizes differ") if body[-1] else _ends_in_zeros(file)
        others = 0 if kind in (PACKET, OLD_PACKET) else others + 1
        if others > MAX_OTHER_BLOCKS:
            raise ValueError(f"over {MAX_OTHER_BLOCKS:,} blocks in a row hold no packet")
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


def _interface(body: bytes, order: str, number: int) -> Interface:
    options, at = {}, 8
    while at + 4 <= len(body):
        code, size = struct.unpack_from(f"{order}HH", body, at)
        options[code] = body[at + 4 : at + 4 + size]
        at += 4 + -(-size // 4) * 4
    power = options.get(RESOLUTION, b"\6")[0]
    name = options.get(NAME, b"").rstrip(b"\0").decode(errors="replace")[:32] or str(number)
    link = struct.unpack_from(f"{order}H", body)[0]
    return Interface(name, link, order, 2 ** (power - 0x80) if power & 0x80 else 10**power)
