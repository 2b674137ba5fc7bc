"""What python-can's logger prints, or saves as .txt. Before version 4 it has no Rx, and says DLC.

Timestamp: 1.000250    ID:      1a4    S Rx     F BS       DL:  3    0a 0b 0c    Channel: can0
"""

from __future__ import annotations

import re

from firmware_py import frames
from firmware_py.logs.text import LineParser, Lines, Row, hex_bytes, hex_id, microseconds

MAX_CHANNELS = 64
FD_FLAGS = {"F": frames.FD, "BS": frames.BIT_RATE_SWITCH, "EI": frames.ERROR_PASSIVE}

_FRAME = re.compile(
    r"Timestamp:\s*(?P<time>\S+)\s+ID:\s*(?P<id>\S+)\s+(?P<flags>[SX]\b[A-Z\s]*?)DLC?:\s*(?P<length>\d+)"
    r"(?P<data>[\s\dA-F]*?)(?:\s'\w+')?(?:\s+Channel:\s*(?P<bus>\S.*))?",
    re.IGNORECASE,
)


class PythonCanText(LineParser):
    def __init__(self, lines: Lines) -> None:
        super().__init__(lines)
        self._buses: set[str] = set()

    @classmethod
    def begins(cls, line: str) -> bool:
        return bool(re.match(r"Timestamp:\s*\S+\s+ID:\s*\S+\s+[SX]\s", line, re.IGNORECASE))

    def parse(self, line: str) -> Row:
        if not (found := _FRAME.fullmatch(" ".join(line.split()))):
            raise ValueError("not like 'Timestamp: 1.000250 ID: 1a4 S Rx DL: 3 0a 0b 0c'")
        bus, flags = found["bus"] or "0", set(found["flags"].upper().split())
        if self.lines.cut and self._buses and bus not in self._buses:
            raise ValueError("the channel's name is cut short")
        if len(self._buses) < MAX_CHANNELS:
            self._buses.add(bus)
        t_us, can_id = microseconds(found["time"]), hex_id(found["id"], "X" in flags)
        if "E" in flags:
            return Row(bus, t_us, frames.ERROR, b"")
        if "R" in flags:
            return Row(bus, t_us, can_id | frames.REMOTE, b"")
        cells, length = self.words(found["data"]), int(found["length"])
        length = length if "F" in flags else min(length, frames.CLASSIC_BYTES)
        fd = sum(bit for name, bit in FD_FLAGS.items() if name in flags) * ("F" in flags)
        return Row(bus, t_us, can_id, hex_bytes(cells, str(length)), fd)
