"""CSS Electronics' CL1000, CL2000 and CL3000. A time has as many of its leading fields as was set.

# Logger type: CL2000
Timestamp;Type;ID;Data
11T000001000;0;1a4;0a0b0c
"""

from __future__ import annotations

import re

from firmware_py.frames import US
from firmware_py.logs.spreadsheet import REMEDY, TableParser, packed_bytes
from firmware_py.logs.text import Damaged, Lines, Row
from firmware_py.logs.times import DAY_US, HOUR_US, MINUTE_US, Unwrapper

EXTENDED = 1  # in the type; 8 marks a frame that the logger sent
PERIODS_US = (US, MINUTE_US, HOUR_US, DAY_US)  # of a time with 3, 5, 7, and 9 or more digits


class CssLogger(TableParser):
    header = frozenset({"id", "data"})
    time_column = "timestamp"
    has_lengths = False

    def __init__(self, lines: Lines) -> None:
        super().__init__(lines)
        self._clock, self._fields = Unwrapper(), 0

    @classmethod
    def begins(cls, line: str) -> bool:
        return bool(re.match(r'"?#\s*Logger type:', line, re.IGNORECASE))

    def parse_cells(self, cells: list[str]) -> Row | None:
        if not self.columns and cells[0][:1].isdigit():
            raise ValueError("no heading like 'Timestamp;Type;ID;Data' comes before it")
        if not self.columns:
            return None
        time = self.cell(cells, "timestamp")
        if "E+" in time.upper():
            raise Damaged(f"a spreadsheet rounded the time to {time}; {REMEDY}")
        digits = re.sub(r"[^0-9]", "", time)
        if len(digits) < 1 or (self.lines.cut and len(cells) <= self.columns["data"]):
            raise ValueError("not like '11T000001000;0;1a4;0a0b0c'")
        self._fields = max(self._fields, min((len(digits) - 2) // 2, len(PERIODS_US) - 1))
        hours, minutes, seconds = (int(digits.zfill(9)[n : n + 2]) for n in (-9, -7, -5))
        t_us = hours * HOUR_US + minutes * MINUTE_US + seconds * US + int(digits[-3:]) * 1000
        self.lost = 0 if int(self.whole(cells, "lost") or 0) else None
        extended = bool(int(self.whole(cells, "type") or 0) & EXTENDED)
        can_id = self.can_id(self.cell(cells, "id"), extended, digits=1)
        data = packed_bytes(self.cell(cells, "data"), self.whole(cells, "length") or None)
        return Row("0", self._clock(t_us, PERIODS_US[self._fields]), can_id, data)
