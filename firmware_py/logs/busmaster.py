"""BUSMASTER's log. Its header says whether numbers are hex, and whether times are differences.

***BUSMASTER Ver 3.2.2***
22:20:14:9920 Rx 1 0x1A4 s 3 0A 0B 0C
"""

from __future__ import annotations

import re

from firmware_py.frames import ERROR, FD, REMOTE, US
from firmware_py.logs.text import LineParser, Lines, Row, hex_bytes, hex_id
from firmware_py.logs.times import DAY_US, Unwrapper

_FRAME = re.compile(
    r"(\d{1,4}):(\d\d?):(\d\d?):(\d{1,4})\s+[RT]x\s+(\d{1,3})\s+(\w+)\s+(?:([sx])(r|-?fd)?\s+(\d+)(.*)|ERR.*)",
    re.IGNORECASE,
)


class Busmaster(LineParser):
    def __init__(self, lines: Lines) -> None:
        super().__init__(lines)
        self._decimal = self._relative = False
        self._last_us, self._unwrap = 0, Unwrapper()

    @classmethod
    def begins(cls, line: str) -> bool:
        return line.upper().startswith("***BUSMASTER")

    def parse(self, line: str) -> Row | None:
        if line.startswith("***"):
            setting = line.strip("*").upper()
            self._decimal = {"DEC": True, "HEX": False}.get(setting, self._decimal)
            self._relative = (
                setting == "RELATIVE MODE" if setting.endswith(" MODE") else self._relative
            )
            return None
        match = _FRAME.fullmatch(line)
        if not match:
            raise ValueError("not like '22:20:14:9920 Rx 1 0x1A4 s 3 0A 0B 0C'")
        t_us = self._time_us(*match.groups()[:4])
        bus, number, frame_type, extra, length, rest = match.groups()[4:]
        if not frame_type:
            return Row(bus, t_us, ERROR, b"")
        cells = rest.split() if self._decimal else self.words(rest)
        if self._decimal:
            number, cells = f"{int(number):x}", [f"{int(cell):x}" for cell in cells]
        can_id = hex_id(number, frame_type.lower() == "x")
        if (extra or "").lower() == "r":
            return Row(bus, t_us, can_id | REMOTE, b"")
        return Row(bus, t_us, can_id, hex_bytes(cells, length), FD if extra else 0)

    def _time_us(self, hours: str, minutes: str, seconds: str, fraction: str) -> int:
        """BUSMASTER ends a time in four digits of 0.1 ms, SavvyCAN in up to three of 1 ms."""
        t_us = ((int(hours) * 60 + int(minutes)) * 60 + int(seconds)) * US
        t_us += int(fraction) * (100 if len(fraction) == 4 else 1000)
        if self._relative:
            t_us += self._last_us
        self._last_us = t_us
        return self._unwrap(t_us, DAY_US)
