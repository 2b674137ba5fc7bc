"""Any table with a time, an ID and data. What its headings do not say, its first rows may show.

timestamp,can_id,dlc,data
1.000250,1A4,3,0A 0B 0C
"""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator

from firmware_py import frames
from firmware_py.config import reading
from firmware_py.errors import LogError
from firmware_py.logs.headings import find_roles
from firmware_py.logs.source import warn_cut_short
from firmware_py.logs.spreadsheet import (
    NUMBER,
    TableParser,
    cells_of,
    delimiter_of,
    packed_bytes,
    truth,
)
from firmware_py.logs.text import Lines, Row, any_id, base_of, decimal_bytes, hex_bytes
from firmware_py.logs.times import CLOCK, are_differences

logger = logging.getLogger(__name__)

# Frames a second on a vehicle's bus. The ends are 1,000 apart, so one unit at most fits.
USUAL_RATES = (20, 20_000)
IDS_FOR_DECIMAL = 8  # so many in hex, and none with a letter, happens about once in 2,000 buses
EMPTY = ("", "nan", "null", "none", "-", "--")
EXTENDED, REMOTE = {"extended", "extend", "ext", "xtd"}, {"remote", "rtr"}  # in a column of types
# In a column of labels. Beside these, any other value names a kind of attack.
BENIGN = {"0", "false", "no", "normal", "benign", "legit", "attack-free", "attack free", "r"}
ATTACK = {"1", "true", "yes", "attack", "anomaly", "malicious", "injected", "t"}
MAX_WRAPPED_LINES = 64


class Records(Lines):
    """numpy wraps a long list of bytes, and so one quoted cell, over several lines."""

    def __iter__(self) -> Iterator[str]:
        parts: list[str] = []
        for line in super().__iter__():
            parts.append(line)
            is_open = '"[' in parts[0] and "]" not in line.rpartition("[")[2]
            if not is_open or len(parts) >= MAX_WRAPPED_LINES:
                self.line, parts = " ".join(parts), []
                yield self.line
        if parts:
            warn_cut_short(self.path, self.number)


class Table(TableParser):
    lines_class = Records

    def __init__(self, lines: Lines) -> None:
        super().__init__(lines)
        first, *ahead = lines.ahead() or [""]
        self.delimiter, self._heading = delimiter_of(first), cells_of(first)
        self._roles = find_roles(self._heading)
        self.columns = self._roles.columns
        rows = [cells_of(line, self.delimiter) for line in (first, *ahead)]
        rows = [cells for cells in rows if self._has_time(cells)]
        times = [t for cells in rows if NUMBER.fullmatch(t := self.cell(cells, "time"))]
        self._differences, self._t_us = are_differences(times), 0
        noted = self._roles.notes.get("time")
        self.unit = self.unit or (noted if noted in reading.UNITS else self._find_unit(times))
        self._labelled = self._has_labels({self.whole(c, "label").lower() for c in rows} - {""})
        # asammdf writes either lists of bytes and decimal IDs, or both in hex.
        if "can_dataframe" in first.lower() and rows and self.cell(rows[0], "data").startswith("["):
            self._roles.notes |= {"id": "dec", "data": "dec"}
        elif "can_dataframe" in first.lower():
            self._roles.notes |= {"id": "hex", "data": "hex"}
        self._base = self._find_base({self.cell(cells, "id") for cells in rows} - {""})
        self._decimal = self._has_decimal_bytes(
            [b for c in rows for b in self._byte_cells(c) or ()]
        )

    @classmethod
    def begins(cls, line: str) -> bool:
        cells = cells_of(line)
        roles = find_roles(cells)
        given = dict(reading.current().columns)
        if roles.missing or given.keys() - roles.columns.keys():
            return False
        return max(roles.columns["time"], roles.columns["id"]) < len(cells) > 2

    def is_comment(self, line: str) -> bool:
        cells = cells_of(line, self.delimiter)
        return (cells == self._heading and not self._has_time(cells)) or super().is_comment(line)

    def parse_cells(self, cells: list[str]) -> Row:
        if not self._labelled:
            return self._frame(cells)
        label = self.whole(cells, "label").lower()
        if self.lines.cut and label not in BENIGN | ATTACK:
            raise ValueError("the label may be cut short")
        return self._frame(cells)._replace(attack=label not in BENIGN and label not in EMPTY)

    def _has_labels(self, values: set[str]) -> bool:
        """Such a heading may also stand over the messages' names, or over their flags."""
        if "label" not in self.columns or "label" in dict(reading.current().columns):
            return "label" in self.columns
        if self._heading[self.columns["label"]].lower() == "flag":
            return bool(values) and values <= {"r", "t"}
        return bool(values) and (values <= ATTACK or not values.isdisjoint(BENIGN))

    def _frame(self, cells: list[str]) -> Row:
        self._t_us = self.time_us(self.cell(cells, "time")) + self._t_us * self._differences
        bus, number = self.whole(cells, "bus") or "0", cells[self.columns["id"]]
        if self._is(cells, "error"):
            return Row(bus, self._t_us, frames.ERROR, b"")
        kind = set(re.findall("[a-z]+", self.cell(cells, "kind").lower()))
        extended = self._is(cells, "extended") or number[-1:] in ("x", "X") or bool(kind & EXTENDED)
        number = number.rstrip("xXhH")
        if self._base == 16:
            can_id = self.can_id(number, extended, digits=1)
        else:
            can_id = any_id(number, 10, extended)
        if self._is(cells, "remote") or kind & REMOTE:
            return Row(bus, self._t_us, can_id | frames.REMOTE, b"")
        flags = frames.FD * self._is(cells, "fd") | frames.BIT_RATE_SWITCH * self._is(cells, "brs")
        return Row(bus, self._t_us, can_id, self._data(cells), flags)

    def _is(self, cells: list[str], role: str) -> bool:
        return truth(self.whole(cells, role) or "0")

    def _has_time(self, cells: list[str]) -> bool:
        time = self.cell(cells, "time")
        return bool(NUMBER.fullmatch(time) or CLOCK.fullmatch(time))

    def _byte_cells(self, cells: list[str]) -> list[str] | None:
        """None if the data is one run of hex digits."""
        if self._roles.byte_columns:
            found = [
                cells[place] if place < len(cells) else "" for place in self._roles.byte_columns
            ]
        else:
            text = self.cell(cells, "data")
            found = re.split(r"[\s,:;_-]+", text.strip("[]() "))
            if len(found) == 1 and not text.startswith("["):
                return None
        while found and found[-1].lower() in EMPTY:
            found.pop()
        return found

    def _data(self, cells: list[str]) -> bytes:
        found, size = self._byte_cells(cells), self.whole(cells, "length")
        if found is None and self._decimal:
            found = self.cell(cells, "data").split()
        if self.lines.cut and (len(cells) < len(self._heading) and not size):
            raise ValueError("too few columns")
        if found is None:
            data = packed_bytes(self.cell(cells, "data"))
        elif self._decimal:
            data = decimal_bytes(found)
        else:
            self.words(" ".join(found))
            data = hex_bytes([re.sub("^0[xX]", "", cell) for cell in found])
        if not size:
            return data
        length = int(size) if size.isdecimal() else int(size, 16)
        if frames.CLASSIC_BYTES < length < len(frames.FD_LENGTHS):  # it may be the DLC
            length = len(data) if len(data) in (8, frames.FD_LENGTHS[length]) else length
        if not 0 <= length <= len(data):
            raise ValueError(f"{len(data)} data bytes where the length is {size!r}")
        return data[:length]

    def _find_unit(self, times: list[str]) -> str:
        numbers = [float(time.replace(",", ".")) for time in times]
        span = sum(numbers) if self._differences else max(numbers or [0]) - min(numbers or [0])
        rates = {unit: len(numbers) * n / span for unit, n in reading.UNITS.items() if span > 0}
        unit = next((unit for unit, rate in rates.items() if rate >= USUAL_RATES[0]), "s")
        words, path = reading.UNIT_NAMES[unit], self.lines.path
        if unit != "s" and all(time.isdecimal() for time in times):
            logger.warning(
                "%s: the times look like %s; if they are not, give --time-unit", path, words
            )
            return unit
        if unit != "s":
            logger.warning(
                "%s: the times are read as seconds; if they are %s, add --time-unit %s",
                path,
                words,
                unit,
            )
        return "s"

    def _find_base(self, ids: set[str]) -> int:
        told = reading.current().id_base or self._roles.notes.get("id", "")
        if base := reading.BASES.get(told) or base_of(ids) or (not ids and 16):
            return base
        if len(ids) < IDS_FOR_DECIMAL:
            raise LogError(
                f"{self.lines.path} has IDs like {min(ids)[:20]}, which may be hex or decimal; "
                "give --id-base hex or --id-base dec"
            )
        logger.warning(
            "%s: the IDs look decimal; if they are not, add --id-base hex", self.lines.path
        )
        return 10

    def _has_decimal_bytes(self, cells: list[str]) -> bool:
        if base := reading.BASES.get(self._roles.notes.get("data", "")):
            return base == 10
        if not cells or not all(cell.isdecimal() for cell in cells):
            return False
        if max(map(len, cells)) > 2:
            return True
        if base_of(cells):
            return False
        if max(map(len, cells)) > 1:
            logger.warning("%s: the bytes look decimal, as none has a letter", self.lines.path)
        return max(map(len, cells)) > 1 or self._base == 10


class CanEdge(Table):
    """TimestampEpoch;BusChannel;ID;IDE;DLC;DataLength;Dir;EDL;BRS;DataBytes"""

    header = frozenset({"timestampepoch", "buschannel", "id", "ide", "databytes"})

    @classmethod
    def begins(cls, line: str) -> bool:
        return cls.header <= {cell.lower() for cell in cells_of(line)}

    def _find_unit(self, times: list[str]) -> str:
        return "s"

    def _find_base(self, ids: set[str]) -> int:
        return reading.BASES[reading.current().id_base or "hex"]
