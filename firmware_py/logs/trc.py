"""PEAK's TRC, versions 1.0 to 2.1, through python-can.

;$FILEVERSION=1.1
     1)      1000.2  Rx         01A4  3  0A 0B 0C
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

from firmware_py.logs.library import Feed, text_rows
from firmware_py.logs.source import COMMENT_MARKS, Chunk
from firmware_py.logs.text import Damaged, Lines, chunks

VERSIONS = ("1.0", "1.1", "1.3", "2.0", "2.1")

_VERSION_1_0 = re.compile(r"\d+\)\s+\d+\s+[0-9A-F]{4,8}\s+\d\b", re.IGNORECASE)
_NOT_FRAME = re.compile(r"\s(Warng|Error|FFFFFFFF|ST|ER|EV|(?<=\d\s)EC\s+[\d-])\b", re.IGNORECASE)
_SHORT_BYTE = re.compile(r"\s(\d|[0-9A-F]{2})\s+[0-9A-F]$", re.IGNORECASE)
_TYPES = {"rx": "Rx", "tx": "Tx"}


def begins(line: str) -> bool:
    return line.upper().startswith(";$FILEVERSION") or bool(_VERSION_1_0.match(line))


def read(path: Path, start: int) -> Iterator[Chunk]:
    import can

    lines = Lines(path, start)
    return chunks(text_rows(lines, Feed(_plain(lines)), can.TRCReader, first_bus=0))


def _plain(lines: Lines) -> Iterator[tuple[str, bool]]:
    for line in lines:
        key, _, value = line.partition("=")
        if key.upper() == ";$FILEVERSION" and value not in VERSIONS:
            raise Damaged(f"save the trace as one of the versions {', '.join(VERSIONS)}")
        if line.startswith(";$"):
            yield f"{key.upper()}={value.replace(',', '.') if 'TIME' in key else value}", False
        elif not line.startswith(COMMENT_MARKS):
            words = [
                _TYPES.get(word, word.upper()) for word in line.replace(",", ".").lower().split()
            ]
            if lines.cut and _SHORT_BYTE.search(line):
                raise ValueError("the last byte is cut short")
            if not _NOT_FRAME.search(" ".join(words[:4]) + " 0"):
                yield " ".join(words), True
