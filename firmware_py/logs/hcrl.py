"""HCRL's Car-Hacking dataset. In its CSV the label follows the data, so rows are ragged.

1.000250,01a4,3,0a,0b,0c,R
Timestamp: 1.000250        ID: 01a4    000    DLC: 3    0a 0b 0c
"""

from __future__ import annotations

import re

from firmware_py.frames import REMOTE
from firmware_py.logs.spreadsheet import TableParser, split
from firmware_py.logs.text import LineParser, Row, hex_bytes, hex_id, microseconds

BUS = "0"
LABELS = {"R": False, "T": True}

_TEXT = re.compile(r"timestamp:\s*(\S+)\s+id:\s*(\S+)\s+([01])00\s+dlc:\s*(\d+)(.*)", re.IGNORECASE)


class HcrlCsv(TableParser):
    coarsest_us = 10_000

    @classmethod
    def begins(cls, line: str) -> bool:
        try:
            cells = split(line)
        except ValueError:
            return False
        filled = [cell for cell in cells[3:] if cell]
        return bool(filled) and cells[2] == str(len(filled) - 1) and filled[-1].upper() in LABELS

    def parse_cells(self, cells: list[str]) -> Row:
        t_us, can_id = self.time_us(cells[0]), self.can_id(cells[1], len(cells[1]) > 4, digits=4)
        if cells[-1].upper() not in LABELS:
            raise ValueError("the row does not end in the label R or T")
        data = hex_bytes([cell for cell in cells[3:-1] if cell], cells[2])
        return Row(BUS, t_us, can_id, data, attack=LABELS[cells[-1].upper()])


class HcrlText(LineParser):
    @classmethod
    def begins(cls, line: str) -> bool:
        return bool(re.match(r"timestamp:\s*\d.*\bid:", line, re.IGNORECASE))

    def parse(self, line: str) -> Row:
        match = _TEXT.fullmatch(line)
        if not match:
            raise ValueError("not like 'Timestamp: 1.000250 ID: 01a4 000 DLC: 3 0a 0b 0c'")
        t_us, can_id = microseconds(match[1]), hex_id(match[2], len(match[2]) > 4)
        if match[3] == "1":
            return Row(BUS, t_us, can_id | REMOTE, b"")
        return Row(BUS, t_us, can_id, hex_bytes(self.words(match[5]), match[4]))
