"""SavvyCAN's and GVRET's CSV. Times are in microseconds, and `Dir` is optional.

Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8
1000250,000001A4,false,Rx,0,3,0A,0B,0C,00,00,00,00,00
"""

from __future__ import annotations

from firmware_py.frames import US
from firmware_py.logs.spreadsheet import TableParser, column_names, truth
from firmware_py.logs.text import Damaged, Row, hex_bytes

LENGTHS, TIMES = ("len", "dlc", "length"), ("timestamp", "time")


class Gvret(TableParser):
    header = frozenset({"id", "extended", "d1"})
    time_column = "timestamp"

    @classmethod
    def begins(cls, line: str) -> bool:
        """With a D0, or a unit in the heading of the times, it is some other table."""
        names = set(column_names(line))
        others = "d0" in names or any(name.startswith("time") for name in names - {*TIMES})
        return cls.header <= names and not others and not names.isdisjoint(LENGTHS)

    def take_heading(self, line: str) -> None:
        usual = dict.fromkeys(LENGTHS, "len") | dict.fromkeys(TIMES, self.time_column)
        super().take_heading(",".join(usual.get(name, name) for name in column_names(line)))

    def parse_cells(self, cells: list[str]) -> Row:
        at, length = self.columns, self.cell(cells, "len")
        data = hex_bytes(
            [cells[at.get(f"d{n + 1}", at["d1"] + n)] for n in range(min(int(length), 65))], length
        )
        if self.lines.cut and data and len(cells[-1]) == 1 and len(cells) == at["d1"] + len(data):
            raise ValueError("the last byte is cut short")
        can_id = self.can_id(cells[at["id"]], truth(cells[at["extended"]]), digits=8)
        time, bus = cells[at["timestamp"]], str(int(self.cell(cells, "bus") or 0))
        if not self.unit and ("." in time or "," in time) and "E" not in time.upper():
            raise Damaged(f"{time} is no whole number of microseconds; give --time-unit")
        return Row(bus, self.time_us(time, US), can_id, data)
