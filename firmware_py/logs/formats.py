"""Tells the formats apart by their content."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from firmware_py.errors import LogError
from firmware_py.host.wildcards import only_match
from firmware_py.logs import asc, blf, candump, mf4, trc
from firmware_py.logs.busmaster import Busmaster
from firmware_py.logs.candump_screen import CandumpScreen
from firmware_py.logs.crtd import Crtd
from firmware_py.logs.gvret import Gvret
from firmware_py.logs.hcrl import HcrlCsv, HcrlText
from firmware_py.logs.panda import Panda
from firmware_py.logs.python_can_csv import PythonCanCsv
from firmware_py.logs.source import Chunk, open_bytes
from firmware_py.logs.spreadsheet import column_names
from firmware_py.logs.text import Lines, no_timestamps

MAX_TITLE_LINES = 200

Reader = Callable[[Path, int], Iterator[Chunk]]  # the file, and the line at which the log begins

BINARY: dict[str, tuple[tuple[bytes, ...], Reader]] = {
    "Vector BLF": (blf.MAGIC, blf.read),
    "MF4": (mf4.MAGIC, mf4.read),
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
    "HCRL text": (HcrlText.begins, HcrlText.read),
    "HCRL CSV": (HcrlCsv.begins, HcrlCsv.read),
}

_BARE_FRAME = re.compile(r"(\S+\s+)?[0-9A-F]{3,8}#[0-9A-F#R]*", re.IGNORECASE)


class Format(NamedTuple):
    name: str
    read: Reader
    start: int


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
    lines, empty = Lines(path), True
    for line in islice(lines, MAX_TITLE_LINES):
        empty = False
        for name, (begins, reader) in TEXT.items():
            if begins(line):
                return Format(name, reader, lines.number)
        if _BARE_FRAME.fullmatch(line) or column_names(line) == ["id", "databytes"]:
            raise no_timestamps(path)
    if empty:
        raise LogError(f"{path} is empty; record again while the bus is awake")
    raise LogError(
        f"{path} is not a CAN log in any known format; give one of: {', '.join([*TEXT, *BINARY])}"
    )
