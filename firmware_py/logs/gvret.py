"""SavvyCAN's and GVRET's CSV. Times are in microseconds, and `Dir` is optional.

Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8
1000250,000001A4,false,Rx,0,3,0A,0B,0C,00,00,00,00,00
"""

from __future__ import annotations

from firmware_py.frames import US
from firmware_py.logs.spreadsheet import TableParser, truth
from firmware_py.logs.text import Row, hex_bytes


class Gvret(TableParser):
    header = frozenset({"id", "extended", "bus", "len", "d1"})
    time_column = "timestamp"

    def parse_cells(self, cells: list[str]) -> Row:
        at = self.columns
        length = cells[at["len"]]
        data = hex_bytes(
            [cells[at.get(f"d{n + 1}", at["d1"] + n)] for n in range(min(int(length), 65))], length
        )
        if self.lines.cut and data and len(cells[-1]) == 1 and len(cells) == at["d1"] + len(data):
            raise ValueError("the last byte is cut short")
        can_id = self.can_id(cells[at["id"]], truth(cells[at["extended"]]), digits=8)
        return Row(
            str(int(cells[at["bus"]])), self.time_us(cells[at["timestamp"]], US), can_id, data
        )
