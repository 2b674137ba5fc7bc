"""candump's log format, read and written as numpy columns.

(1000000000.000002) can0 522#DF7FD0007F08001C     classic, 11-bit
(1000000000.000250) can0 18FEF100#R               remote, 29-bit
(1000000000.000500) can0 123##1001122334455667788AABBCC     FD, with its flags digit
(1000000000.000750) can0 522#DF7F 1               with a data set's label: 1 is an attack

SavvyCAN writes a long FD payload after a single #.
"""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from firmware_py import frames
from firmware_py.errors import LogError
from firmware_py.frames import Array, FrameBatch
from firmware_py.logs import source
from firmware_py.logs.source import Block, Chunk
from firmware_py.logs.text import Idle, bad_line, loss_data

# `candump -d` writes this before the first frame after a loss.
DROPCOUNT = re.compile(r"DROPCOUNT: dropped (\d{1,10}) CAN frame", re.IGNORECASE)

_HEX = rb"[0-9A-Fa-f]"
_BUS_BYTES = 32
_SECOND_DIGITS = 11
_FRAME = rb"\(\d{1,%d}\.\d{1,9}\) +[\w.:/@-]{1,%d} " % (_SECOND_DIGITS, _BUS_BYTES)
_FRAME += rb"(?:H{3}|[0-3]H{7})#(?:H{16}|(?:HH){0,7}|R[0-8]?|#H(?:HH){0,64}".replace(b"H", _HEX)
_FRAME += b"".join(b"|%b{%d}" % (_HEX, 2 * size) for size in frames.FD_LENGTHS if size > 8) + b")"
_PLAIN = re.compile(_FRAME + b"(?: 0)?")
_ZEROED = bytes.maketrans(b"123456789abcdefABCDEF", b"0" * 21)
# After the frame may come a raw DLC above 8, and the direction that `candump -x` adds.
_DECORATED = re.compile(rb"(%b)(?:_%b)?(?: [RTrt])?( \d)?" % (_FRAME, _HEX))
_SHORT_ID = re.compile(rb"(?<= )(%b{1,2}|%b{4,7})(?=#)" % (_HEX, _HEX))
_COMMENT_MARKS = tuple(mark.encode() for mark in source.COMMENT_MARKS)
_NIBBLES = bytes.maketrans(b"0123456789abcdefABCDEF", bytes([*range(16), *range(10, 16)]))


def begins(line: str) -> bool:
    return bool(re.match(r"\(\d[^)]*\)\s+\S+\s+\S*#", line))


def read(path: Path, start: int) -> Iterator[Chunk]:
    chunks: list[Chunk] = []
    idle, lost = Idle(path), list[int]()
    for block in source.blocks(path):
        if not block.text.endswith(b"\n"):
            yield from _last_line(path, block, chunks)
            return
        plain = block.first_line >= start and not lost and _has_plain_shapes(block.text)
        found = _parse(block.text) if plain else []
        if not found and (text := _tidy(path, block, start, lost)):
            found = _parse(text)
        if found:
            idle = Idle(path)
        else:
            idle.add(*block)
        chunks = found or chunks
        yield from found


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


def _has_plain_shapes(text: bytes) -> bool:
    """With every digit a zero, a block has only a few different lines to check."""
    return all(map(_PLAIN.fullmatch, set(text[:-1].translate(_ZEROED).split(b"\n"))))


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
            plain.append(match[1] + (match[2] or b"") + b"\n")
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
    for last in _parse(text) if text else []:
        earlier = FrameBatch.concatenate(chunk.frames for chunk in before if chunk.bus == last.bus)
        if (earlier.length[earlier.can_id == last.frames.can_id][-1:] > last.frames.length).any():
            source.warn_cut_short(path, block.first_line)
        else:
            yield last


def _parse(text: bytes) -> list[Chunk]:
    """Parse lines of a plain shape, in which every delimiter is where it should be. Empty if a time
    or a label has a letter, or an ID is too large.
    """
    text = bytes(_BUS_BYTES) + text + bytes(2 * frames.FD_BYTES)  # so that no window leaves it
    chars, digits = (np.frombuffer(own, np.uint8) for own in (text, text.translate(_NIBBLES)))
    end = np.flatnonzero(chars == ord("\n"))  # (frames,), like every position below
    start = np.concatenate([[_BUS_BYTES], end[:-1] + 1])
    close, dot, mark = (_first(chars, char, start) for char in ").#")
    labelled = chars[end - 2] == ord(" ")
    label, end = digits[end - 1] * labelled, end - 2 * labelled
    id_digits = np.where(chars[mark - 4] == ord(" "), 3, 8)
    remote, fd = chars[mark + 1] == ord("R"), chars[mark + 1] == ord("#")

    seconds = _before(digits, dot, dot - start - 1, _SECOND_DIGITS)
    fraction = _after(digits, dot + 1, close - dot - 1, 9)
    can_id = _number(_before(digits, mark, id_digits, 8), 16)
    if max(seconds.max(), fraction.max(), label.max()) > 9 or can_id.max() >= frames.REMOTE:
        return []
    t_us = _number(seconds, 10) * frames.US + _number(fraction[:, :6], 10)
    extended = ((id_digits == 8) | (can_id > frames.MAX_STANDARD_ID)) & (can_id < frames.ERROR)
    can_id |= extended * frames.EXTENDED | remote * frames.REMOTE

    payload = mark + 1 + 2 * fd
    length = np.where(remote, 0, (end - payload) // 2).astype(np.uint8)
    nibbles = _after(digits, payload, 2 * length.astype(int), 2 * frames.payload_width(length))
    data = nibbles[:, ::2] << 4 | nibbles[:, 1::2]
    flags = np.where(fd, digits[mark + 2] & 3 | frames.FD, (length > 8) * np.uint8(frames.FD))
    batch = FrameBatch(t_us, can_id.astype(np.uint32), length, data, flags)

    labels = label > 0 if labelled.any() else None
    bus_end = mark - id_digits - 1
    size = np.minimum(bus_end - close - 2, _BUS_BYTES)
    names = np.maximum(_before(chars, bus_end, size, int(size.max())), ord(" "))
    if (names == names[0]).all():
        return [Chunk(names[0].tobytes().decode().strip(), batch, labels)]
    buses, bus_of = np.unique(names.view(f"S{names.shape[1]}").ravel(), return_inverse=True)
    rows = {bus.decode().strip(): bus_of == index for index, bus in enumerate(buses)}
    return [
        Chunk(bus, batch[own], None if labels is None else labels[own]) for bus, own in rows.items()
    ]


def _first(chars: Array, char: str, start: Array) -> Array:
    found = np.flatnonzero(chars == ord(char))
    return found if len(found) == len(start) else found[np.searchsorted(found, start)]


def _after(chars: Array, at: Array, count: Array, size: int) -> Array:
    """(frames, size): `count` characters from `at` on each line, and then zeros."""
    cut: Array = sliding_window_view(chars, size)[at]
    return cut * frames.prefix_masks(size).take(count, axis=0)


def _before(chars: Array, at: Array, count: Array, size: int) -> Array:
    """Likewise, zeros and then the `count` characters before `at`."""
    cut: Array = sliding_window_view(chars, size)[at - size]
    return cut * frames.prefix_masks(size)[:, ::-1].take(count, axis=0)


def _number(digits: Array, base: int) -> Array:
    """In floating point, which is faster, and exact for so few digits."""
    number: Array = digits.astype(float) @ float(base) ** np.arange(digits.shape[1])[::-1]
    return number.astype(np.int64)
