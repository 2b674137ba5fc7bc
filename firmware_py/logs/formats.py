"""Tells the formats apart by their content."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from firmware_py.config import reading
from firmware_py.errors import LogError
from firmware_py.host.wildcards import only_match
from firmware_py.logs import asc, blf, candump, mf4, pcap, trc
from firmware_py.logs.busmaster import Busmaster
from firmware_py.logs.canboat import Canboat
from firmware_py.logs.candump_screen import CandumpScreen
from firmware_py.logs.canhacker import CanHacker
from firmware_py.logs.canking import CanKing
from firmware_py.logs.crtd import Crtd
from firmware_py.logs.css_logger import CssLogger
from firmware_py.logs.gvret import Gvret
from firmware_py.logs.hcrl import HcrlCsv, HcrlText
from firmware_py.logs.headings import find_roles
from firmware_py.logs.panda import Panda
from firmware_py.logs.python_can_csv import PythonCanCsv
from firmware_py.logs.python_can_text import PythonCanText
from firmware_py.logs.source import COMMENT_MARKS, Chunk, open_bytes
from firmware_py.logs.spreadsheet import cells_of, column_names
from firmware_py.logs.table import CanEdge, Table
from firmware_py.logs.text import Lines, looks_like_a_frame, no_timestamps
from firmware_py.logs.vehicle_spy import VehicleSpy
from firmware_py.logs.yacht_devices import YachtDevices

MAX_TITLE_LINES = 200
TABLE = "CSV table"
TABLE_ROWS = 2  # with three cells or more, for a file to be called a table

Reader = Callable[[Path, int], Iterator[Chunk]]  # the file, and the line at which the log begins

BINARY: dict[str, tuple[tuple[bytes, ...], Reader]] = {
    "Vector BLF": (blf.MAGIC, blf.read),
    "MF4": (mf4.MAGIC, mf4.read),
    "pcap": (pcap.MAGIC, pcap.read),
}
TEXT: dict[str, tuple[Callable[[str], bool], Reader]] = {
    "candump log": (candump.begins, candump.read),
    "candump screen": (CandumpScreen.begins, CandumpScreen.read),
    "Vector ASC": (asc.begins, asc.read),
    "PEAK TRC": (trc.begins, trc.read),
    "BUSMASTER": (Busmaster.begins, Busmaster.read),
    "CRTD": (Crtd.begins, Crtd.read),
    "SavvyCAN/GVRET CSV": (Gvret.begins, Gvret.read),
    "panda CSV": (Panda.begins, Panda.read),
    "python-can CSV": (PythonCanCsv.begins, PythonCanCsv.read),
    "python-can text": (PythonCanText.begins, PythonCanText.read),
    "Yacht Devices RAW": (YachtDevices.begins, YachtDevices.read),
    "canboat CSV": (Canboat.begins, Canboat.read),
    "HCRL text": (HcrlText.begins, HcrlText.read),
    "HCRL CSV": (HcrlCsv.begins, HcrlCsv.read),
    "CAN-Hacker": (CanHacker.begins, CanHacker.read),
    "Kvaser CanKing": (CanKing.begins, CanKing.read),
    "CL2000/CL3000": (CssLogger.begins, CssLogger.read),
    "Vehicle Spy CSV": (VehicleSpy.begins, VehicleSpy.read),
    "CANedge CSV": (CanEdge.begins, CanEdge.read),
    TABLE: (Table.begins, Table.read),
}
UNITS = {"PEAK TRC": "ms", "SavvyCAN/GVRET CSV": "us"}  # of the times; the others' are seconds

_BARE_FRAME = re.compile(r"(\S+\s+)?[0-9A-F]{3,8}#[0-9A-F#R]*", re.IGNORECASE)


class Format(NamedTuple):
    name: str
    read: Reader
    start: int
    passed_over: int = 0  # lines before the start that look like frames

    @property
    def unit(self) -> str:
        return UNITS.get(self.name, "s")

    @property
    def takes_unit(self) -> bool:
        """Its reader itself follows --time-unit, and so loses no digit."""
        return "CSV" in self.name


def detect(path: Path) -> Format:
    """The first line that some format begins with decides. Whatever precedes it is a title."""
    path = only_match(path)
    if not path.is_file():
        what = "is not a regular file" if path.exists() else "does not exist"
        raise LogError(f"{path} {what}; give the path of a CAN log")
    with open_bytes(path) as file:
        magic = file.read1(8)
    for name, (magics, reader) in BINARY.items():
        if magic.startswith(magics):
            return Format(name, reader, 0)
    lines, seen = Lines(path), []
    for line in islice(lines, MAX_TITLE_LINES):
        seen.append(line)
        for name in [TABLE] if reading.current().columns else TEXT:
            if TEXT[name][0](line):
                title = (own for own in seen[:-1] if not own.startswith(COMMENT_MARKS))
                passed_over = sum(map(looks_like_a_frame, title))
                return Format(name, TEXT[name][1], lines.number, passed_over)
        if _BARE_FRAME.fullmatch(line) or column_names(line) == ["id", "databytes"]:
            raise no_timestamps(path)
    raise _unknown(path, seen)


def _unknown(path: Path, lines: list[str]) -> LogError:
    if not lines:
        return LogError(f"{path} is empty; record again while the bus is awake")
    if any(line.startswith(("BO_ ", "BU_:")) for line in lines):
        return LogError(f"{path} is a DBC file, and no log; give it to --dbc")
    rows = [cells for cells in map(cells_of, lines) if len(cells) > 2]
    if len(rows) < max(TABLE_ROWS, len(lines) / 2) or not "".join(rows[0]).isprintable():
        known = ", ".join([*TEXT, *BINARY])
        return LogError(f"{path} is not a CAN log in any known format; give one of: {known}")
    roles = min(map(find_roles, rows), key=lambda found: len(found.missing))
    missing = [r for r, _ in reading.current().columns if r not in roles.columns] or roles.missing
    return LogError(
        f"{path} is a table that begins {', '.join(rows[0])[:120]!r}, with no column for the "
        f"{' or the '.join(missing or ['time'])}; give each by its heading or its number, as in "
        + reading.EXAMPLE
    )
