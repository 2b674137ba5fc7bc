"""candump's log format, read and written as numpy columns.

(1000000000.000002) can0 522#DF7FD0007F08001C     classic, 11-bit
(1000000000.000250) can0 18FEF100#R               remote, 29-bit
(1000000000.000500) can0 123##1001122334455667788AABBCC     FD, with its flags digit
"""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from firmware_py import frames
from firmware_py.errors import LogError
from firmware_py.frames import Array, FrameBatch
from firmware_py.logs import source
from firmware_py.logs.source import Block, Chunk
from firmware_py.logs.text import bad_line, loss_data, no_frames_for_long

# `candump -d` writes this before the first frame after a loss.
DROPCOUNT = re.compile(r"DROPCOUNT: dropped (\d{1,10}) CAN frame", re.IGNORECASE)

_HEX = rb"[0-9A-Fa-f]"
_BUS_BYTES = 32
_SECOND_DIGITS = 11
_FRAME = rb"\(\d{1,%d}\.\d{1,9}\) +[\w.:/@-]{1,%d} " % (_SECOND_DIGITS, _BUS_BYTES)
_FRAME += rb"(?:H{3}|[0-3]H{7})#(?:H{16}|(?:HH){0,7}|R[0-8]?|#H(?:HH){0,64})".replace(b"H", _HEX)
_NOT_PLAIN = re.compile(rb"^(?!%b\n|\Z)" % _FRAME, re.MULTILINE)
# After the frame may come a raw DLC above 8, and the direction that `candump -x` adds.
_DECORATED = re.compile(rb"(%b)(?:_%b)?(?: [RTrt])?" % (_FRAME, _HEX))
_SHORT_ID = re.compile(rb"(?<= )(%b{1,2}|%b{4,7})(?=#)" % (_HEX, _HEX))
_COMMENT_MARKS = tuple(mark.encode() for mark in source.COMMENT_MARKS)
_NIBBLE = np.zeros(256, np.uint8)
_NIBBLE[list(b"0123456789abcdefABCDEF")] = [*range(16), *range(10, 16)]


def begins(line: str) -> bool:
    return bool(re.match(r"\(\d[^)]*\)\s+\S+\s+\S*#", line))


def read(path: Path, start: int) -> Iterator[Chunk]:
    chunks: list[Chunk] = []
    idle_bytes, lost = 0, list[int]()
    for block in source.blocks(path):
        if not block.text.endswith(b"\n"):
            yield from _last_line(path, block, chunks)
            return
        plain = block.first_line >= start and not (lost or _NOT_PLAIN.search(block.text))
        text = block.text if plain else _tidy(path, block, start, lost)
        idle_bytes = 0 if text else idle_bytes + len(block.text)
        if idle_bytes > source.MAX_BYTES_WITHOUT_FRAMES:
            raise no_frames_for_long(path, block.first_line)
        if text:
            chunks = list(_parse(text))
            yield from chunks


def bus_name(channel: str) -> str:
    """A channel or a device path, as a name that a log line can hold."""
    return (
        re.sub(r"[^\w.-]", "_", channel.rpartition("/")[2], flags=re.ASCII)[:_BUS_BYTES] or "can0"
    )


def format_lines(batch: FrameBatch, bus: str = "can0") -> bytes:
    """The lines that candump would have logged for these frames."""
    digits, width = batch.data.tobytes().hex().upper(), 2 * batch.data.shape[1]
    columns = (batch.t_us, batch.can_id, batch.length, batch.flags)
    lines = []
    for row, (t_us, can_id, length, flags) in enumerate(
        zip(*(column.tolist() for column in columns), strict=True)
    ):
        body = digits[row * width : row * width + 2 * length]
        if can_id & frames.REMOTE:
            body = "R"
        elif flags & frames.FD:
            body = f"#{flags & ~frames.FD:X}{body}"
        size = 8 if can_id & (frames.EXTENDED | frames.ERROR) else 3
        number = can_id & (frames.ID_MASK | frames.ERROR)
        seconds, micros = divmod(t_us, frames.US)
        lines.append(f"({seconds}.{micros:06d}) {bus} {number:0{size}X}#{body}\n")
    return "".join(lines).encode()


def _tidy(path: Path, block: Block, start: int, lost: list[int]) -> bytes:
    """Reduce a block to plain frame lines, or name the line that is not one. `lost` holds the
    counts that no frame has followed yet.
    """
    plain = []
    for number, raw in enumerate(block.text.split(b"\n"), block.first_line):
        line = b" ".join(raw.replace(b"\xc2\xa0", b" ").removeprefix(codecs.BOM_UTF8).split())
        usual = line.replace(b",", b".", 1).replace(b"#r", b"#R")
        if match := _DECORATED.fullmatch(usual) or _DECORATED.fullmatch(_SHORT_ID.sub(_pad, usual)):
            if lost:
                head, count = match[1].rpartition(b" ")[0], loss_data(sum(lost)).hex().encode()
                plain.append(b"%b %X#%b\n" % (head, frames.LOSS, count))
                lost.clear()
            plain.append(match[1] + b"\n")
        elif dropped := DROPCOUNT.match(line.decode(errors="replace")):
            lost[:] = [sum(lost) + int(dropped[1])]
        elif len(raw) > source.MAX_LINE_BYTES:
            raise source.too_long(path, number)
        elif line and number >= start and not line.startswith(_COMMENT_MARKS):
            cause = "not like '(1.000250) can0 1A4#0A0B0C'"
            raise bad_line(path, number, line.decode(errors="replace"), cause)
    return b"".join(plain)


def _pad(digits: re.Match[bytes]) -> bytes:
    number = int(digits[0], 16)
    return b"%0*X" % (3 if number <= frames.MAX_STANDARD_ID else 8, number)


def _last_line(path: Path, block: Block, before: list[Chunk]) -> Iterator[Chunk]:
    """Without its newline, a line is whole if it parses and is as long as its ID's frame before."""
    try:
        text = _tidy(path, block, 0, [])
    except LogError:
        source.warn_cut_short(path, block.first_line)
        return
    for last in _parse(text) if text else ():
        earlier = FrameBatch.concatenate(chunk.frames for chunk in before if chunk.bus == last.bus)
        if (earlier.length[earlier.can_id == last.frames.can_id][-1:] > last.frames.length).any():
            source.warn_cut_short(path, block.first_line)
        else:
            yield last


def _parse(text: bytes) -> Iterator[Chunk]:
    """Parse lines that are known to be plain, so that every delimiter is where it should be."""
    chars = np.frombuffer(text + bytes(2 * frames.FD_BYTES), np.uint8)
    end = np.flatnonzero(chars == ord("\n"))  # (frames,), like every position below
    start = np.concatenate([[0], end[:-1] + 1])
    close, dot, mark = (_first(chars, char, start) for char in ").#")
    id_digits = np.where(chars[mark - 4] == ord(" "), 3, 8)
    remote, fd = chars[mark + 1] == ord("R"), chars[mark + 1] == ord("#")

    seconds = _number(chars, dot - _SECOND_DIGITS, _SECOND_DIGITS, 10, start + 1, dot)
    t_us = seconds * frames.US + _number(chars, dot + 1, 6, 10, dot + 1, close)
    can_id = _number(chars, mark - 8, 8, 16, mark - id_digits, mark)
    extended = ((id_digits == 8) | (can_id > frames.MAX_STANDARD_ID)) & (can_id < frames.ERROR)
    can_id |= extended * frames.EXTENDED | remote * frames.REMOTE

    payload = mark + 1 + 2 * fd
    length = np.where(remote, 0, (end - payload) // 2).astype(np.uint8)
    width = frames.payload_width(length)
    nibbles = _NIBBLE[_cut(chars, payload, 2 * width, payload, payload + 2 * length.astype(int))]
    data = nibbles[:, ::2] << 4 | nibbles[:, 1::2]
    flags = np.where(fd, _NIBBLE[chars[mark + 2]] & 3 | frames.FD, 0).astype(np.uint8)
    batch = FrameBatch(t_us, can_id.astype(np.uint32), length, data, flags)

    bus_end = mark - id_digits - 1
    size = min(int((bus_end - close - 2).max()), _BUS_BYTES)
    names = np.maximum(_cut(chars, bus_end - size, size, close + 2, bus_end), ord(" "))
    if (names == names[0]).all():
        yield Chunk(names[0].tobytes().decode().strip(), batch)
        return
    buses, bus_of = np.unique(names.view(f"S{size}").ravel(), return_inverse=True)
    for index, bus in enumerate(buses):
        yield Chunk(bus.decode().strip(), batch[bus_of == index])


def _first(chars: Array, char: str, start: Array) -> Array:
    found = np.flatnonzero(chars == ord(char))
    return found[np.searchsorted(found, start)]


def _cut(chars: Array, at: Array, size: int, low: Array, high: Array) -> Array:
    """`size` characters from `at` on each line, zero outside [low, high)."""
    index = at[:, None] + np.arange(size)  # (frames, size)
    inside: Array = (index >= low[:, None]) & (index < high[:, None])
    return chars[index] * inside


def _number(chars: Array, at: Array, size: int, base: int, low: Array, high: Array) -> Array:
    digits: Array = _NIBBLE[_cut(chars, at, size, low, high)]
    return digits @ base ** np.arange(size - 1, -1, -1, dtype=np.int64)
