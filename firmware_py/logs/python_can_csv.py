"""python-can's CSV, read by python-can once each row is back in the form that it wrote.

timestamp,arbitration_id,extended,remote,error,dlc,data
1.00025,0x1a4,0,0,0,3,CgsM
"""

from __future__ import annotations

import io

from firmware_py.logs.library import message_row
from firmware_py.logs.spreadsheet import TableParser, truth
from firmware_py.logs.text import Row

FLAGS = ("extended", "remote", "error")


class PythonCanCsv(TableParser):
    header = frozenset({"arbitrationid", *FLAGS, "dlc", "data"})
    time_column = "timestamp"

    def parse_cells(self, cells: list[str]) -> Row:
        import can

        at = self.columns
        flags = [str(int(truth(cells[at[name]]))) for name in FLAGS]
        data = cells[at["data"]] if at["data"] < len(cells) else ""
        line = ",".join(["0", cells[at["arbitrationid"]], *flags, cells[at["dlc"]], data])
        (message,) = can.CSVReader(io.StringIO(f"header\n{line}"))
        return message_row(message, "0")._replace(t_us=self.time_us(cells[at["timestamp"]]))
