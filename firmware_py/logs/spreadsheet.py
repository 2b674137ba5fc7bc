"""Comma-separated formats, which may have been through a spreadsheet on their way here."""

from __future__ import annotations

import csv
import re
from abc import abstractmethod
from decimal import Decimal
from typing import ClassVar

from firmware_py.config import reading
from firmware_py.frames import US
from firmware_py.logs.text import (
    MAX_SECONDS,
    Damaged,
    LineParser,
    Lines,
    Row,
    bad_line,
    hex_bytes,
    hex_id,
    no_timestamps,
)
from firmware_py.logs.times import CLOCK, DAY_US, Unwrapper, clock_us

REMEDY = "use the file as it was recorded, or import its columns as text"
ROWS_TO_JUDGE_TIMES = 20
MAX_PREAMBLE_LINES = 2000  # Vehicle Spy lists its networks there, of which it has a few hundred

NUMBER = re.compile(r"-?[0-9]{1,20}(?:[.,][0-9]{0,30})?(?:E[+-][0-9]{1,3})?", re.IGNORECASE)
_SCIENTIFIC = re.compile(r"-?\d+(?:[.,]\d+)?E[+-]\d{1,3}", re.IGNORECASE)
_COMMENT = re.compile(
    r'"?(//|; ?[A-Za-z ]+$|#(?![A-Z/0]+[!?]|N/A|#+[,;]))'
)  # but not a cell like #NUM!
_POWER_OF_TEN = re.compile(r"[1-7]0*")  # what an 11-bit ID like 1E2 is worth as a number


def delimiter_of(line: str) -> str:
    return next((mark for mark in ";\t|" if mark in line.rstrip(";")), ",")


def split(line: str, delimiter: str | None = None) -> list[str]:
    """The cells, without the empty ones at the end."""
    delimiter = delimiter or delimiter_of(line)
    try:
        cells = (
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            if '"' in line
            else line.split(delimiter)
        )
    except csv.Error as error:
        raise ValueError(str(error)) from error
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def cells_of(line: str, delimiter: str | None = None) -> list[str]:
    """Empty for a line that cannot be split."""
    try:
        return split(line, delimiter)
    except ValueError:
        return []


def column_names(line: str) -> list[str]:
    cells = cells_of(line)
    return re.sub(r"[\s_#]", "", "\0".join(cells)).lower().split("\0") if cells else []


class TableParser(LineParser):
    """A format without `header` has its columns in a fixed order."""

    header: ClassVar[frozenset[str]] = frozenset()  # the column names that identify the format
    time_column: ClassVar[str] = ""
    coarsest_us: ClassVar[int] = 100_000  # its recorder never writes times this round

    def __init__(self, lines: Lines) -> None:
        super().__init__(lines)
        self.columns: dict[str, int] = {}
        self._round_times: list[int] | None = []
        self._first, self._preamble, self._heading_line = (0, ""), 0, ""
        self._padded, self._unwrap = False, Unwrapper()
        self.delimiter: str | None = None  # the heading's
        self.unit = reading.current().time_unit  # of the times, if not the format's own
        self._doubtful: tuple[int, str, str] | None = None

    @classmethod
    def begins(cls, line: str) -> bool:
        return cls.header <= set(column_names(line))

    @abstractmethod
    def parse_cells(self, cells: list[str]) -> Row | None: ...

    def is_comment(self, line: str) -> bool:
        is_heading = not self.columns and self.is_heading(line)  # as numpy writes one
        return bool(_COMMENT.match(line) and not is_heading)

    def parse(self, line: str) -> Row | None:
        if line == self._heading_line:  # files that were joined repeat it
            return None
        cells = split(line, self.delimiter)
        is_text = not self.columns or not any(cell[:1].isdigit() for cell in cells)
        if is_text and self.is_heading(line):
            self.delimiter, self._heading_line = delimiter_of(line), line
            self.take_heading(line)
            return None
        if self.header and not self.columns:
            self._preamble += 1
            if self._preamble > MAX_PREAMBLE_LINES:
                raise Damaged(f"no heading in the first {MAX_PREAMBLE_LINES} lines; give a CAN log")
        try:
            row = self.parse_cells(cells) if cells else None
        except IndexError:
            raise ValueError("too few columns") from None
        if row:
            self._watch_times(row.t_us)
        return row

    def is_heading(self, line: str) -> bool:
        return bool(self.header) and self.header <= set(column_names(line))

    def take_heading(self, line: str) -> None:
        self.columns = {name: place for place, name in enumerate(column_names(line))}
        if self.time_column not in self.columns:
            raise no_timestamps(self.lines.path)

    def whole(self, cells: list[str], column: str) -> str:
        """A cell that holds a whole number, which pandas may have written as 8.0."""
        return re.sub(r"(?<=\d)[.,]0+$", "", self.cell(cells, column))

    def cell(self, cells: list[str], column: str) -> str:
        """Empty if the table or the row does not have it."""
        place = self.columns.get(column, len(cells))
        return cells[place] if place < len(cells) else ""

    def finish(self) -> None:
        times = self._round_times or []
        if len(set(times)) < len(times):
            cause = Damaged(f"the times are rounded, as by a spreadsheet; {REMEDY}")
            raise bad_line(self.lines.path, *self._first, cause)

    def time_us(self, cell: str, per_second: int = 1) -> int:
        """From a number, of which `per_second` make a second; or from the time of day."""
        if clock := CLOCK.fullmatch(cell):
            return self._unwrap(clock_us(clock), DAY_US * (not clock[1]))
        per_second = reading.UNITS[self.unit] if self.unit else per_second
        if per_second == US and cell.isdecimal() and len(cell) < 18:
            return int(cell)
        if not NUMBER.fullmatch(cell):
            raise ValueError(f"{cell!r} is not a time")
        seconds = Decimal(cell.replace(",", ".")) / per_second
        if _SCIENTIFIC.fullmatch(cell):
            last_digit = Decimal(10) ** int(Decimal(cell.replace(",", ".")).as_tuple().exponent)
            if last_digit / per_second > Decimal("1e-5") and abs(seconds) >= 1:
                raise Damaged(f"a spreadsheet rounded the time to {cell}; {REMEDY}")
        if abs(seconds) >= MAX_SECONDS:
            raise Damaged(f"{cell} is too large for a time in this unit; give --time-unit")
        return round(seconds * US)

    def can_id(self, cell: str, extended: bool, digits: int) -> int:
        """From a cell that the recorder pads to `digits`."""
        if _SCIENTIFIC.fullmatch(cell):
            raise Damaged(f"a spreadsheet turned an ID like 1E0 into the number {cell}; {REMEDY}")
        if len(cell) >= digits:
            self._padded |= cell.startswith("0")
        elif not self._doubtful and _POWER_OF_TEN.fullmatch(cell):
            self._doubtful = self.lines.number, self.lines.line, cell
        if self._padded and self._doubtful:
            number, line, cell = self._doubtful
            cause = f"a spreadsheet made a number of ID {cell}, perhaps {cell[0]}E{len(cell) - 1}"
            raise bad_line(self.lines.path, number, line, Damaged(f"{cause}; {REMEDY}"))
        return hex_id(cell, extended)

    def _watch_times(self, t_us: int) -> None:
        if self._round_times is None:
            return
        if not self._round_times:
            self._first = self.lines.number, self.lines.line
        self._round_times.append(t_us)
        if t_us % self.coarsest_us:
            self._round_times = None
        elif len(self._round_times) >= ROWS_TO_JUDGE_TIMES and t_us != self._round_times[0]:
            self.finish()
            self._round_times = None
        elif len(self._round_times) > 500 * ROWS_TO_JUDGE_TIMES:
            self.finish()


def truth(cell: str) -> bool:
    """A spreadsheet writes booleans in its own language."""
    if cell.lower() in ("1", "t", "y", "yes", "true", "wahr", "vrai", "verdadero", "vero"):
        return True
    if cell.lower() in ("0", "f", "n", "no", "false", "falsch", "faux", "falso"):
        return False
    raise ValueError(f"{cell!r} is neither true nor false")


def packed_bytes(cell: str, length: str | None = None) -> bytes:
    """From one cell of hex, with or without marks between the bytes."""
    if _SCIENTIFIC.fullmatch(cell):
        raise Damaged(f"a spreadsheet turned the data into the number {cell}; {REMEDY}")
    parts = re.split(r"[\s:,_-]+", re.sub("0[xX]", "", cell))
    if len(parts) == 1 and len(parts[0]) % 2:
        raise ValueError("the data has an odd number of digits")
    pairs = re.findall("..", parts[0]) if len(parts) == 1 else parts
    return hex_bytes(pairs, length)
