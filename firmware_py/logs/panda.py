"""The CSV of comma.ai's panda logger. Buses from 128 up echo what the panda itself sent.

Bus,MessageID,Message,MessageLength,Time
0,0x1a4,0x0a0b0c,3,1.00025
"""

from __future__ import annotations

from firmware_py.logs.spreadsheet import TableParser
from firmware_py.logs.text import Row, hex_bytes, hex_id


class Panda(TableParser):
    header = frozenset({"bus", "messageid", "message"})
    time_column = "time"

    def parse_cells(self, cells: list[str]) -> Row:
        at = self.columns
        can_id, digits = cells[at["messageid"]], cells[at["message"]]
        if not (can_id[:2] + digits[:2]).lower() == "0x0x" or len(digits) % 2:
            raise ValueError("the ID and the message must be hex, after 0x")
        if self.lines.cut and at["time"] == len(cells) - 1 and len(cells[-1].partition(".")[2]) < 4:
            raise ValueError("the time is cut short")
        length = cells[at["messagelength"]] if "messagelength" in at else None
        data = hex_bytes([digits[n : n + 2] for n in range(2, len(digits), 2)], length)
        t_us = self.time_us(cells[at["time"]])
        return Row(str(int(cells[at["bus"]])), t_us, hex_id(can_id, False), data)
