"""PEAK's TRC, versions 1.0 to 3.0. Times are milliseconds after the start.

;$FILEVERSION=1.1
     1)      1000.2  Rx         01A4  3  0A 0B 0C
"""

from __future__ import annotations

import re

from firmware_py import frames
from firmware_py.frames import BIT_RATE_SWITCH, ERROR_PASSIVE, FD
from firmware_py.logs.text import Damaged, LineParser, Lines, Row, hex_bytes, hex_id, microseconds
from firmware_py.logs.times import DAY_US

# Number, Offset, Type, Bus, ID, direction and reserved ones. The last two are Length and Data.
# From version 2.0, the header may list its own.
COLUMNS = {
    "1.0": "NOILD",
    "1.1": "NOTILD",
    "1.2": "NOBTILD",
    "1.3": "NOBTIRLD",
    "2.0": "NOTIDLD",
    "2.1": "NOTBIDRLD",
    "3.0": "NOTBIDRVSARSLD",
}
VERSIONS = tuple(COLUMNS)
FLAGS = dict.fromkeys(("RX", "TX", "DT", "RR"), 0) | {
    "FD": FD,
    "FB": FD | BIT_RATE_SWITCH,
    "FE": FD | ERROR_PASSIVE,
    "BI": FD | BIT_RATE_SWITCH | ERROR_PASSIVE,
}
ERRORS, EVENTS = ("ER", "ERROR"), ("WARNG", "ST", "EC", "EV", "OV", "PE", "EN")
STATUS_ID = "FFFFFFFF"
DAYS_TO_1970, MAX_DAYS = 25_569, 10**6  # the start is in days since 30 December 1899

_VERSION_1_0 = re.compile(r"\d+\)\s+\d+\s+[0-9A-F]{4,8}\s+\d\b", re.IGNORECASE)


class Trc(LineParser):
    def __init__(self, lines: Lines) -> None:
        super().__init__(lines)
        self._columns, self._start_us = COLUMNS["1.0"], 0

    @classmethod
    def begins(cls, line: str) -> bool:
        return line.upper().startswith(";$FILEVERSION") or bool(_VERSION_1_0.match(line))

    def is_comment(self, line: str) -> bool:
        return super().is_comment(line) and not line.startswith(";$")

    def parse(self, line: str) -> Row | None:
        if line.startswith(";$"):
            key, _, value = line[2:].upper().partition("=")
            self._set(key, value.strip())
            return None
        words, first_byte = line.upper().split(), len(self._columns) - 1
        cell = dict(reversed([*zip(self._columns[:-2], words, strict=False)]))
        kind, bus = cell.get("T", "RX"), cell.get("B", "1")
        t_us = self._start_us + round(microseconds(cell.get("O", "")) / 1000)
        if kind in EVENTS or cell.get("I") == STATUS_ID:
            return None
        if (kind in ERRORS or words[first_byte : first_byte + 1] == ["ERROR"]) and bus.isdecimal():
            return Row(bus, t_us, frames.ERROR, b"")
        if kind == "XL":
            self.skipped["CAN XL frames"] += 1
            return None
        if kind not in FLAGS or len(words) < first_byte or not bus.isdecimal():
            raise ValueError("not a whole frame")
        can_id, cells = hex_id(cell["I"], len(cell["I"]) > 4), words[first_byte:]
        if kind == "RR" or cells[:1] == ["RTR"]:
            return Row(bus, t_us, can_id | frames.REMOTE, b"")
        length = int(words[first_byte - 1])
        if not FLAGS[kind] and len(cells) == length > frames.CLASSIC_BYTES:
            self.skipped["reassembled J1939 messages"] += 1
            return None
        if len(cells) != length and 0 <= length < len(frames.FD_LENGTHS):  # it is the DLC
            length = frames.FD_LENGTHS[length] if FLAGS[kind] else min(length, frames.CLASSIC_BYTES)
        return Row(
            bus, t_us, can_id, hex_bytes(self.words(" ".join(cells)), str(length)), FLAGS[kind]
        )

    def _set(self, key: str, value: str) -> None:
        if key == "FILEVERSION":
            if value not in COLUMNS:
                raise Damaged(f"save the trace as one of the versions {', '.join(VERSIONS)}")
            self._columns = COLUMNS[value]
        elif key == "COLUMNS":
            self._columns = re.sub(r"\W", "", value)
            if not (self._columns.endswith("LD") and {*"OTI"} <= {*self._columns}):
                raise Damaged("save the trace with its times, types, IDs, lengths and data")
        elif key == "STARTTIME" and 0 < (days := float(value.replace(",", "."))) < MAX_DAYS:
            self._start_us = round((days - DAYS_TO_1970) * DAY_US)


begins, read = Trc.begins, Trc.read
