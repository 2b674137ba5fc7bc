"""Vector's ASC. python-can reads the frames; the header, on which it stumbles, is read here.

base hex  timestamps absolute
   1.000250 1  1A4             Rx   d 3 0A 0B 0C
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

from firmware_py.frames import US
from firmware_py.logs.library import Feed, text_rows
from firmware_py.logs.source import COMMENT_MARKS, Chunk
from firmware_py.logs.text import Lines, chunks, microseconds

_BASE = re.compile(r"base\s+(hex|dec)(?:\s+timestamps\s+(absolute|relative))?", re.IGNORECASE)
_HEADER = re.compile(
    r"date\s|base\s|(no\s+)?internal\s+events|(begin|end)\s+trigger", re.IGNORECASE
)
_EVENT = re.compile(r"(\d+[.,]\d+)\s+(.*)")
_FRAME = re.compile(r"CANFD\s|\d+\s+(ErrorFrame|\w+\s+[RT]x\b(?!Rq))", re.IGNORECASE)
_SHORT_BYTE = re.compile(r"\sd\s+\w+(\s+\w\w)*\s+\w$")
_NOT_FRAME = re.compile(r"\D|\d+\s+([A-Z]\w*:|J1939|\w+\s+TxRq|[G-Z]\w+\s)", re.IGNORECASE)


def begins(line: str) -> bool:
    return bool(_BASE.match(line))


def read(path: Path, start: int) -> Iterator[Chunk]:
    import can

    lines = Lines(path, start)
    return chunks(text_rows(lines, Feed(_plain(lines)), can.ASCReader, first_bus=1))


def _plain(lines: Lines) -> Iterator[tuple[str, bool]]:
    """A header that python-can likes, then the frames alone, with absolute times."""
    source = iter(lines)
    base = _BASE.match(next(source))
    assert base is not None
    yield f"base {base[1].lower()} timestamps absolute", False
    yield "internal events logged", False
    relative, t_us = (base[2] or "").lower() == "relative", 0
    for line in source:
        if line.startswith(COMMENT_MARKS) or _HEADER.match(line):
            continue
        event = _EVENT.fullmatch(line)
        if not event or (lines.cut and base[1].lower() == "hex" and _SHORT_BYTE.search(line)):
            raise ValueError("not like '1.000250 1 1A4 Rx d 3 0A 0B 0C'")
        t_us = microseconds(event[1]) + t_us * relative
        if _FRAME.match(event[2]) or not _NOT_FRAME.match(event[2]):
            yield f"{t_us // US}.{t_us % US:06d} {re.sub('^canfd', 'CANFD', event[2])}", True
