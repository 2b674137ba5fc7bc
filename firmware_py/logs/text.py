"""Reading a text format line by line, with errors that name the line."""

from __future__ import annotations

import logging
import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import ClassVar, NamedTuple

import numpy as np

from firmware_py import frames
from firmware_py.errors import LogError
from firmware_py.frames import FrameBatch
from firmware_py.logs import source
from firmware_py.logs.source import Chunk

logger = logging.getLogger(__name__)

CHUNK_ROWS = 4096
LINES_TO_JUDGE = 200  # where only a look ahead shows what the numbers mean
MAX_SECONDS = 10**11

_HEX = re.compile(r"(?:0[xX])?([0-9A-Fa-f]{1,8})")
_SECONDS = re.compile(r"(-?)([0-9]{1,11})(?:[.,]([0-9]*))?")
_COLOUR = re.compile(r"\x1b\[[0-9;]*m")
_NOT_A_NUMBER = re.compile(r"(?:invalid literal for int|could not convert string)[^:]*: (.*)")
_FRACTION = re.compile(r"\d[.,]\d{3}")
_ID_AND_LENGTH = re.compile(r"[,;][\dA-F]{3,8}[,;]\d[,;]", re.I)
_DATA = re.compile(r"\b[\dA-F]{3,8}#|\b[RT]x\b|(?:[ ,;\t][\dA-F]{2}\b){2}|\b[\dA-F]{16}", re.I)
_CUT = re.compile(r"(.{60}).+", re.DOTALL)


class Row(NamedTuple):
    bus: str
    t_us: int
    can_id: int
    data: bytes
    flags: int = 0
    attack: bool | None = None


class Idle:
    """How much text has gone by without a frame. Short lines cost most, so both are counted."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.bytes = self.lines = 0

    def add(self, number: int, text: bytes) -> None:
        self.bytes, self.lines = self.bytes + len(text), self.lines + text.count(b"\n")
        too_long = self.bytes > source.MAX_BYTES_WITHOUT_FRAMES
        if too_long or self.lines > source.MAX_LINES_WITHOUT_FRAMES:
            raise no_frames_for_long(self._path, number)


class Lines:
    """A file's lines from `start` on, stripped, without the blank ones. Knows where it is."""

    def __init__(self, path: Path, start: int = 1) -> None:
        self.path, self._start = path, start
        self.number, self.line, self.cut = 0, "", False
        self._idle = Idle(path)

    def __iter__(self) -> Iterator[str]:
        for first, text in source.blocks(self.path):
            self._idle.add(first, text)
            self.cut = not text.endswith(b"\n")
            for self.number, raw in enumerate(text.decode(errors="replace").split("\n"), first):
                if len(raw) > source.MAX_LINE_BYTES:
                    raise source.too_long(self.path, self.number)
                plain = _COLOUR.sub("", raw) if "\x1b" in raw else raw  # as from `candump -c`
                self.line = plain.strip().lstrip("\ufeff")
                if self.line and self.number >= self._start:
                    yield self.line

    def ahead(self) -> list[str]:
        """The first lines, read apart from the others."""
        return list(islice(type(self)(self.path, self._start), LINES_TO_JUDGE))

    def found_frame(self) -> None:
        self._idle.bytes = self._idle.lines = 0

    def reject(self, cause: object) -> None:
        """Raise for the current line, unless it is the last and was cut short."""
        if self.cut and not isinstance(cause, Damaged):
            source.warn_cut_short(self.path, self.number)
        else:
            raise bad_line(self.path, self.number, self.line, cause)


class Damaged(ValueError):
    """A line that is whole, and wrong in a way that the message explains, remedy included."""


def bad_line(path: Path, number: int, line: str, cause: object) -> LogError:
    remedy = "" if isinstance(cause, Damaged) else "; mend or remove the line"
    shown, cause = _CUT.sub(r"\1...", line), _NOT_A_NUMBER.sub(r"\1 is not a number", str(cause))
    return LogError(f"{path}:{number}: {shown!r}: {cause[:200]}{remedy}")


def no_frames_for_long(path: Path, number: int) -> LogError:
    limits = f"{source.MAX_BYTES_WITHOUT_FRAMES >> 20} MB or {source.MAX_LINES_WITHOUT_FRAMES:,}"
    return LogError(f"{path}:{number}: no frame in {limits} lines of text; give a CAN log")


def looks_like_a_frame(line: str) -> bool:
    """In any format: a time with a fraction, and after it some data in hex. Where either is
    damaged, an ID and a length between commas show it too.
    """
    time = _FRACTION.search(line)
    return bool((time and _DATA.search(line, time.end())) or _ID_AND_LENGTH.search(line))


def no_timestamps(path: Path) -> LogError:
    return LogError(
        f"{path} has no timestamps, and detection rests on timing; record with `candump -l can0` "
        "or `pird record`"
    )


class LineParser(ABC):
    """One format's grammar, with whatever state its header sets."""

    lines_class: ClassVar[type[Lines]] = Lines
    has_lengths: ClassVar[bool] = True  # a line says how long its payload is, so a cut shows

    def __init__(self, lines: Lines) -> None:
        self.lines = lines
        self.lost: int | None = None  # frames before the next one, or 0 for an unknown number
        self.skipped = Counter[str]()  # frames of kinds that are not CAN or CAN FD

    @abstractmethod
    def parse(self, line: str) -> Row | None:
        """None for a line that is no frame; ValueError for one that should be and is not."""

    def is_comment(self, line: str) -> bool:
        return line.startswith(source.COMMENT_MARKS)

    def finish(self) -> None:  # noqa: B027
        """Raise for whatever only the whole file shows."""

    def words(self, text: str) -> list[str]:
        """Split data bytes at white space, refusing one that the end of the file cut in half."""
        words = text.split()
        if self.lines.cut and words and len(words[-1]) == 1:
            raise ValueError("the last byte is cut short")
        return words

    @classmethod
    def read(cls, path: Path, start: int) -> Iterator[Chunk]:
        return chunks(cls(cls.lines_class(path, start))._rows())

    def _rows(self) -> Iterator[Row]:
        lines, lengths = self.lines, bytearray(4096)
        for line in lines:
            try:
                row = None if self.is_comment(line) else self.parse(line)
                if row and not self.has_lengths:
                    if lines.cut and len(row.data) < lengths[row.can_id % len(lengths)]:
                        raise ValueError("shorter than its ID's frame before")
                    lengths[row.can_id % len(lengths)] = len(row.data)
            except ValueError as error:
                lines.reject(error)
                continue
            if row:
                lines.found_frame()
                if self.lost is not None:
                    yield Row(row.bus, row.t_us, frames.LOSS, loss_data(self.lost))
                    self.lost = None
                yield row
        self.finish()
        warn_skipped(lines.path, self.skipped)


def loss_data(count: int) -> bytes:
    return min(count, 256**frames.LOSS_BYTES - 1).to_bytes(frames.LOSS_BYTES, "big")


def warn_skipped(path: Path, skipped: Counter[str]) -> None:
    for kind, count in skipped.items():
        logger.warning("%s: %d %s left out; only CAN and CAN FD frames are read", path, count, kind)


def chunks(rows: Iterable[Row]) -> Iterator[Chunk]:
    remaining = iter(rows)
    while some := list(islice(remaining, CHUNK_ROWS)):
        by_bus: dict[str, list[Row]] = {}
        for row in some:
            by_bus.setdefault(row.bus, []).append(row)
        for bus, own in by_bus.items():
            batch = FrameBatch.from_rows((row.t_us, row.can_id, row.data) for row in own)
            batch.flags[:] |= np.array([row.flags for row in own], np.uint8)
            labelled = any(row.attack is not None for row in own)
            yield Chunk(
                bus, batch, np.array([bool(row.attack) for row in own]) if labelled else None
            )


def microseconds(seconds: str) -> int:
    """From decimal seconds, exactly."""
    match = _SECONDS.fullmatch(seconds)
    if not match:
        raise ValueError(f"{seconds!r} is not a time in seconds")
    fraction = (int((match[3] or "").ljust(7, "0")[:7]) + 5) // 10
    return (int(match[2]) * frames.US + fraction) * (-1 if match[1] else 1)


def hex_id(text: str, extended: bool) -> int:
    match = _HEX.fullmatch(text)
    if not match or int(match[1], 16) > frames.ID_MASK:
        raise ValueError(f"{text!r} is not a CAN ID")
    return frames.make_id(int(match[1], 16), extended)


def hex_bytes(cells: Sequence[str], length: str | None = None) -> bytes:
    """One byte from each cell. There must be as many as `length` says."""
    if length is not None and (not length.isdecimal() or len(cells) != int(length)):
        raise ValueError(f"{len(cells)} data bytes where the length is {length!r}")
    try:
        data = bytes.fromhex(" ".join([cell.rjust(2, "0") if cell else "?" for cell in cells]))
    except ValueError:
        data = b""
    if len(data) != len(cells) or len(data) > frames.FD_BYTES:
        raise ValueError(f"the data is not up to {frames.FD_BYTES} bytes in hex")
    return data


def decimal_bytes(cells: Sequence[str], length: str | None = None) -> bytes:
    if not all(cell.isdecimal() and len(cell) <= 3 and int(cell) < 256 for cell in cells):
        raise ValueError("the data is not bytes in decimal")
    return hex_bytes([f"{int(cell):x}" for cell in cells], length)


def any_id(text: str, base: int, extended: bool) -> int:
    if base == 10 and not text.lower().startswith("0x"):
        if not (text.isdecimal() and len(text) <= 10 and int(text) <= frames.ID_MASK):
            raise ValueError(f"{text!r} is not a CAN ID in decimal")
        return frames.make_id(int(text), extended)
    return hex_id(text, extended)


def base_of(numbers: Iterable[str]) -> int | None:
    """Hex if one has a letter or is padded with zeros. Digits alone may be either."""
    return 16 if any(re.search("[A-Fa-fXx]|^0.", number) for number in numbers) else None
