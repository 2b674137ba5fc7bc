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
# What follows each field of a time, from the seconds up. `Time format` says how many there are.
TIME_SEPARATORS = (
    *("time separator ms", "time separator", "time separator"),
    *("time and date separator", "date separator", "date separator"),
)

_SETTING = re.compile(
    r'#\s*(value separator|time format|(?:time|date)[a-z ]{1,20}): *"?(.?)"?', re.I
)


class CssLogger(TableParser):
    header = frozenset({"id", "data"})
    time_column = "timestamp"
    has_lengths = False

    def __init__(self, lines: Lines) -> None:
        super().__init__(lines)
        self._clock, self._fields = Unwrapper(), 0
        self._settings: dict[str, str] = {}
        self._separator = ""  # the one that the header states, if the heading has it

    @classmethod
    def begins(cls, line: str) -> bool:
        return bool(re.match(r'"?#\s*Logger type:', line, re.IGNORECASE))

    def is_comment(self, line: str) -> bool:
        if setting := _SETTING.fullmatch(line):
            self._settings[setting[1].lower()] = setting[2].strip('"')
        return super().is_comment(line)

    def parse(self, line: str) -> Row | None:
        """A spreadsheet may have saved it with another separator than the header states."""
        stated = self._settings.get("value separator")
        if stated and line.lower().startswith(self.time_column + stated):
            self._separator = stated
            return super().parse(line.replace(stated, ";"))
        if not self._separator:
            return super().parse(line)
        cells, form = (
            line.split(self._separator.strip(" ") or None),
            self._settings.get("time format"),
        )
        inner = TIME_SEPARATORS[: int(form)] if form and form.isdecimal() else ()
        parts = 1 + sum(self._settings.get(name) == self._separator for name in inner)
        return super().parse(";".join(["".join(cells[:parts]).replace(";", ""), *cells[parts:]]))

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
