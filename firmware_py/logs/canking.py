"""Kvaser CanKing's text log, in hex or decimal. An FD frame's data goes on in the next lines.

Chn Identifier Flg   DLC  D0...1...2...3...4...5...6..D7       Time     Dir
 0    000001A4         3  0A  0B  0C                           1.000250 R
"""

from __future__ import annotations

import re

from firmware_py import frames
from firmware_py.config import reading
from firmware_py.logs.source import warn_cut_short
from firmware_py.logs.text import (
    LineParser,
    Lines,
    Row,
    any_id,
    base_of,
    decimal_bytes,
    hex_bytes,
    microseconds,
)
from firmware_py.logs.times import are_differences

_HEADING = re.compile(r"Chn\s+Identifier\s+Flg", re.IGNORECASE)
_FRAME = re.compile(
    r"(?P<bus>\d{1,3})\s+(?P<id>[\dA-F]+)\s+(?P<flags>(?:[A-Z]+\s+){0,5})(?P<cells>(?:\w+\s+){0,65})"
    r"(?P<time>\d+[.,]\d+)\s+[RT]",
    re.IGNORECASE,
)


class CanKing(LineParser):
    def __init__(self, lines: Lines) -> None:
        super().__init__(lines)
        ahead = [found for line in lines.ahead() if (found := _FRAME.fullmatch(line))]
        cells = [cell for found in ahead for cell in found["cells"].split()[1:]]
        in_hex = base_of([*cells, *(found["id"] for found in ahead)]) or not ahead
        self._base = 16 if in_hex and max(map(len, cells), default=0) < 3 else 10
        self._base = reading.BASES.get(reading.current().id_base or "", self._base)
        self._differences = are_differences([found["time"] for found in ahead])
        self._t_us = self._length = 0
        self._begun: Row | None = None  # a frame that lacks some of its data so far

    @classmethod
    def begins(cls, line: str) -> bool:
        return bool(_HEADING.match(line))

    def parse(self, line: str) -> Row | None:
        if self._begun:
            row, self._begun = self._begun, None
            return self._if_whole(row._replace(data=row.data + self._bytes(line.split())))
        if self.begins(line) or line.lower().startswith("logging "):
            return None
        if not (found := _FRAME.fullmatch(line)):
            raise ValueError("not like '0 000001A4 3 0A 0B 0C 1.000250 R'")
        self._t_us = microseconds(found["time"]) + self._t_us * self._differences
        flags = found["flags"].upper()
        if "ERRORFRAME" in flags:
            return Row(found["bus"], self._t_us, frames.ERROR, b"")
        can_id = any_id(found["id"], self._base, "X" in flags)
        self.lost = 0 if "O" in flags else None  # an overrun
        if "R" in flags:
            return Row(found["bus"], self._t_us, can_id | frames.REMOTE, b"")
        size, *cells = found["cells"].split() or [""]
        fd = frames.FD | frames.BIT_RATE_SWITCH * ("B" in flags) if "F" in flags else 0
        self._length = min(int(size), frames.FD_BYTES if fd else frames.CLASSIC_BYTES)
        return self._if_whole(Row(found["bus"], self._t_us, can_id, self._bytes(cells), fd))

    def finish(self) -> None:
        if self._begun:
            warn_cut_short(self.lines.path, self.lines.number)

    def _if_whole(self, row: Row) -> Row | None:
        if len(row.data) == self._length:
            return row
        if not frames.CLASSIC_BYTES <= len(row.data) < self._length:
            raise ValueError(f"{len(row.data)} data bytes where the length is {self._length}")
        self._begun = row
        return None

    def _bytes(self, cells: list[str]) -> bytes:
        return decimal_bytes(cells) if self._base == 10 else hex_bytes(self.words(" ".join(cells)))
