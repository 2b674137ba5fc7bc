"""Vehicle Spy's CSV. It has a heading for each protocol, and a table of its networks.

Line,Abs Time(Sec),Rel Time (Sec),Status,Er,Tx,Description,Network,Node,Arb ID,Remote,Xtd,B1,B2,B3
1,1.000250,0,67371008,F,F,HS CAN $1A4,HS CAN,,1A4,F,F,0A,0B,0C
"""

from __future__ import annotations

import re

from firmware_py import frames
from firmware_py.logs.spreadsheet import TableParser, column_names, truth
from firmware_py.logs.text import Lines, Row, hex_bytes, looks_like_a_frame

NETWORK, PROTOCOL = 2, 3  # the columns of that table
MAX_NETWORKS = 1024

_FD_BITS = re.compile(r"([01])-([01])-([01])")  # EDL, BRS and ESI, in the column for remote frames
# A file may have only J1850's heading, with the same cells of CAN frames under it.
_AS_FOR_CAN = {"pt": "arbid", "trgt": "remote", "src": "xtd"}


def _names(line: str) -> list[str]:
    return [_AS_FOR_CAN.get(name, name).partition("/")[0] for name in column_names(line)]


class VehicleSpy(TableParser):
    header = frozenset({"line", "network", "arbid", "xtd", "b1"})
    time_column = "abstime(sec)"
    has_lengths = False

    def __init__(self, lines: Lines) -> None:
        super().__init__(lines)
        self._not_can: set[str] = set()
        self._byte_columns: list[str] = []

    @classmethod
    def begins(cls, line: str) -> bool:
        return line.lstrip('"').lower().startswith("vehicle spy 3 bus") or super().begins(line)

    def is_heading(self, line: str) -> bool:
        return self.header <= set(_names(line))

    def take_heading(self, line: str) -> None:
        super().take_heading(",".join(_names(line)))
        every = (*(f"b{n + 1}" for n in range(frames.FD_BYTES)), "morebytes")
        self._byte_columns = [name for name in every if name in self.columns]

    def parse_cells(self, cells: list[str]) -> Row | None:
        if not self.columns:
            self.skipped.update(["lines before the heading"] * looks_like_a_frame(",".join(cells)))
            other = len(cells) > PROTOCOL and "CAN" not in cells[PROTOCOL].upper()
            if other and len(self._not_can) < MAX_NETWORKS and "CAN" not in cells[NETWORK].upper():
                self._not_can |= {cells[0], cells[NETWORK]}
            return None
        if cells[0].lower() == "line":
            return None
        at = self.columns
        t_us, bus = self.time_us(cells[at[self.time_column]]), cells[at["network"]]
        if bus in self._not_can:
            self.skipped["messages of other networks"] += 1
            return None
        if truth(self.cell(cells, "er") or "F"):
            return Row(bus, t_us, frames.ERROR, b"")
        can_id = self.can_id(cells[at["arbid"]], truth(cells[at["xtd"]]), digits=1)
        bits, flags = _FD_BITS.fullmatch(remote := self.cell(cells, "remote") or "F"), 0
        if bits and bits[1] == "1":
            flags = frames.FD | frames.BIT_RATE_SWITCH * int(bits[2])
            flags |= frames.ERROR_PASSIVE * int(bits[3])
        elif not bits and truth(remote):
            return Row(bus, t_us, can_id | frames.REMOTE, b"")
        data = self.words(" ".join(self.cell(cells, name) for name in self._byte_columns))
        return Row(bus, t_us, can_id, hex_bytes(data), flags)
