"""Comma-separated formats, which may have been through a spreadsheet on their way here."""

from __future__ import annotations

import csv
import re
from abc import abstractmethod
from decimal import Decimal
from typing import ClassVar

from firmware_py.logs.text import (
    Damaged,
    LineParser,
    Lines,
    Row,
    bad_line,
    hex_id,
    microseconds,
    no_timestamps,
)

REMEDY = "use the file as it was recorded, or import its columns as text"
ROWS_TO_JUDGE_TIMES = 20

_SCIENTIFIC = re.compile(r"-?\d+(?:[.,]\d+)?E[+-]\d{1,3}", re.IGNORECASE)
_COMMENT = re.compile(
    r'"?(//|; ?[A-Za-z ]+$|#(?![A-Z/0]+[!?]|N/A|#+[,;]))'
)  # but not a cell like #NUM!
_POWER_OF_TEN = re.compile(r"[1-7]0*")  # what an 11-bit ID like 1E2 is worth as a number


def split(line: str) -> list[str]:
    """The cells, without the empty ones at the end."""
    delimiter = next((mark for mark in ";\t" if mark in line.rstrip(";")), ",")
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


def column_names(line: str) -> list[str]:
    try:
        return [re.sub(r"[\s_#]", "", cell).lower() for cell in split(line)]
    except ValueError:
        return []


class TableParser(LineParser):
    """A format without `header` has its columns in a fixed order."""

    header: ClassVar[frozenset[str]] = frozenset()  # the column names that identify the format
    time_column: ClassVar[str] = ""
    coarsest_us: ClassVar[int] = 100_000  # its recorder never writes times this round

    def __init__(self, lines: Lines) -> None:
        super().__init__(lines)
        self.columns: dict[str, int] = {}
        self._round_times: list[int] | None = []
        self._first = (0, "")
        self._padded = False
        self._doubtful: tuple[int, str, str] | None = None

    @classmethod
    def begins(cls, line: str) -> bool:
        return cls.header <= set(column_names(line))

    @abstractmethod
    def parse_cells(self, cells: list[str]) -> Row: ...

    def is_comment(self, line: str) -> bool:
        is_heading = self.header and not self.columns and self.begins(line)  # as numpy writes one
        return bool(_COMMENT.match(line) and not is_heading)

    def parse(self, line: str) -> Row | None:
        cells = split(line)
        if (
            self.header
            and (not self.columns or not any(c[:1].isdigit() for c in cells))
            and self.begins(line)
        ):
            self.columns = {name: place for place, name in enumerate(column_names(line))}
            if self.time_column not in self.columns:
                raise no_timestamps(self.lines.path)
            return None
        if not cells:
            return None
        try:
            row = self.parse_cells(cells)
        except IndexError:
            raise ValueError("too few columns") from None
        self._watch_times(row.t_us)
        return row

    def finish(self) -> None:
        times = self._round_times or []
        if len(set(times)) < len(times):
            cause = Damaged(f"the times are rounded, as by a spreadsheet; {REMEDY}")
            raise bad_line(self.lines.path, *self._first, cause)

    def time_us(self, cell: str, per_second: int = 1) -> int:
        if _SCIENTIFIC.fullmatch(cell):
            number = Decimal(cell.replace(",", "."))
            last_digit = int(number.as_tuple().exponent)
            if last_digit > (-5 if per_second == 1 else 0):
                raise Damaged(f"a spreadsheet rounded the time to {cell}; {REMEDY}")
            cell = f"{number:.{7 if per_second == 1 else 0}f}"
        if per_second > 1 and not re.fullmatch(r"-?\d{1,17}", cell):
            raise ValueError(f"{cell!r} is not a whole number of microseconds")
        return microseconds(cell) if per_second == 1 else int(cell)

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
    if cell.lower() in ("1", "true", "wahr", "vrai", "verdadero", "vero"):
        return True
    if cell.lower() in ("0", "false", "falsch", "faux", "falso"):
        return False
    raise ValueError(f"{cell!r} is neither true nor false")
