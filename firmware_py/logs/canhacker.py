"""CAN-Hacker and CARBUS Analyzer. The seconds wrap at 60. The old form has no bus and no flags.

@ TEXT @ 3 @ 64 @ 0 @ 1 @ 0 @ 00:00:00.000 @
01,000250	1	00000004	1A4	3	0A 0B 0C	00000000

Time   ID     DLC Data                    Comment
01,000 1A4      3 0A 0B 0C
"""

from __future__ import annotations

import re

from firmware_py import frames
from firmware_py.logs.text import LineParser, Lines, Row, hex_bytes, hex_id, microseconds
from firmware_py.logs.times import MINUTE_US, Unwrapper

EXTENDED, REMOTE, FD, BIT_RATE_SWITCH, LIN = 0x01, 0x02, 0x10, 0x20, 0x100

_HEADER = re.compile(r"(@ TEXT @)|Time +ID +DLC +Data +Comment", re.IGNORECASE)
_MARKER = "---"


class CanHacker(LineParser):
    def __init__(self, lines: Lines) -> None:
        super().__init__(lines)
        self._has_bus, self._unwrap = True, Unwrapper()

    @classmethod
    def begins(cls, line: str) -> bool:
        return bool(_HEADER.match(line))

    def parse(self, line: str) -> Row | None:
        if header := _HEADER.match(line):
            self._has_bus = bool(header[1])
        if header or line.startswith(_MARKER):
            return None
        words = line.split()
        words[1:1] = () if self._has_bus else ("1", "0")
        if len(words) < 5 or not words[1].isdecimal():
            raise ValueError("not like '01,000250 1 00000004 1A4 3 0A 0B 0C'")
        time, bus, marks, number, size, *cells = words
        t_us, flags = self._unwrap(microseconds(time), MINUTE_US), int(marks, 16)
        if flags & LIN:
            self.skipped["LIN frames"] += 1
            return None
        can_id = hex_id(number, bool(flags & EXTENDED) or len(number) == 8)
        if flags & REMOTE or cells[:1] == ["RTR"]:
            return Row(bus, t_us, can_id | frames.REMOTE, b"")
        data = hex_bytes(self.words(" ".join(cells[: int(size)])), size)
        fd = frames.FD | frames.BIT_RATE_SWITCH * bool(flags & BIT_RATE_SWITCH)
        return Row(bus, t_us, can_id, data, fd if flags & FD else 0)
