"""The RAW log of Yacht Devices' NMEA 2000 gateways, and of Actisense's in their RAW ASCII mode.

10:00:59.952 R 09F11223 FD 64 E0 43 BF 31 A4 DD

T in place of R marks a frame that the gateway sent, once it was on the bus.
"""

from __future__ import annotations

import re

from firmware_py.logs.text import LineParser, Lines, Row, hex_bytes, hex_id
from firmware_py.logs.times import CLOCK, DAY_US, Unwrapper, clock_us

_FRAME = re.compile(r"(\d\d?:\d\d:\d\d[.,]\d+)\s+[RT]\s+([\dA-F]{8})((?:\s+\w+){0,8})", re.I)


class YachtDevices(LineParser):
    has_lengths = False

    def __init__(self, lines: Lines) -> None:
        super().__init__(lines)
        self._unwrap = Unwrapper()

    @classmethod
    def begins(cls, line: str) -> bool:
        return bool(_FRAME.fullmatch(line))

    def parse(self, line: str) -> Row:
        if not ((found := _FRAME.fullmatch(line)) and (clock := CLOCK.fullmatch(found[1]))):
            raise ValueError("not like '10:00:59.952 R 09F11223 FD 64 E0'")
        if self.lines.cut and not found[3]:
            raise ValueError("the data is cut off")
        t_us = self._unwrap(clock_us(clock), DAY_US)
        return Row("0", t_us, hex_id(found[2], True), hex_bytes(self.words(found[3])))
