"""HCRL's data sets. In a CSV the label follows the data, so rows are ragged. Benign drives of
the Survival set have no label, and all their bytes in one cell.

1.000250,01a4,3,0a,0b,0c,R
1.000250,01A4,3,0A 0B 0C
Timestamp: 1.000250        ID: 01a4    000    DLC: 3    0a 0b 0c
"""

from __future__ import annotations

import re

from firmware_py.frames import REMOTE
from firmware_py.logs.spreadsheet import TableParser, cells_of
from firmware_py.logs.text import LineParser, Lines, Row, hex_bytes, hex_id, microseconds

BUS = "0"
LABELS = {"R": False, "T": True}

_START = re.compile(r"\d+[.,]\d+ (?:[0-9A-F]{4}){1,2}", re.IGNORECASE)  # a time, and a padded ID
_TEXT = re.compile(r"timestamp:\s*(\S+)\s+id:\s*(\S+)\s+([01])00\s+dlc:\s*(\d+)(.*)", re.IGNORECASE)


class HcrlCsv(TableParser):
    coarsest_us = 10_000

    def __init__(self, lines: Lines) -> None:
        super().__init__(lines)
        self._labelled: bool | None = None  # as the first row is

    @classmethod
    def begins(cls, line: str) -> bool:
        cells = cells_of(line)
        data, label = _data_and_label(cells)
        has_its_shape = label is not None or bool(_START.fullmatch(" ".join(cells[:2])))
        return has_its_shape and cells[2:3] == [str(len(data))]

    def parse_cells(self, cells: list[str]) -> Row:
        t_us, can_id = self.time_us(cells[0]), self.can_id(cells[1], len(cells[1]) > 4, digits=4)
        data, label = _data_and_label(cells)
        self._labelled = label is not None if self._labelled is None else self._labelled
        if self._labelled and label is None:
            raise ValueError("the row does not end in the label R or T")
        if label is None:
            self.words(" ".join(data))
        return Row(BUS, t_us, can_id, hex_bytes(data, cells[2]), attack=label)


def _data_and_label(cells: list[str]) -> tuple[list[str], bool | None]:
    words = " ".join(cells[3:]).split()
    label = LABELS.get(words[-1].upper()) if words else None
    return words if label is None else words[:-1], label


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
