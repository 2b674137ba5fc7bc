"""CRTD, from OVMS and SavvyCAN. A digit before the type is the bus; types from C on are comments.

1.000250 2R11 1A4 0A 0B 0C
"""

from __future__ import annotations

import re

from firmware_py.logs.text import LineParser, Row, hex_bytes, hex_id, microseconds

_START = re.compile(r"([\d.,]+)\s+(\d{0,2})(?:[RT](11|29)|C[A-Z]{2})(?:\s+(.*))?", re.IGNORECASE)


class Crtd(LineParser):
    has_lengths = False

    @classmethod
    def begins(cls, line: str) -> bool:
        return bool(_START.fullmatch(line))

    def parse(self, line: str) -> Row | None:
        match = _START.fullmatch(line)
        if not match or (match[3] and not match[4]):
            raise ValueError("not like '1.000250 R11 1A4 0A 0B 0C'")
        if not match[3]:
            return None
        can_id, *data = self.words(match[4])
        if self.lines.cut and not data:
            raise ValueError("the ID may be cut short")
        t_us = microseconds(match[1])
        return Row(match[2] or "1", t_us, hex_id(can_id, match[3] == "29"), hex_bytes(data))
