"""What candump prints on a screen, with any of `-ta`, `-tz`, `-td` and `-tA`.

(1.000250)  can0  1A4   [3]  0A 0B 0C
"""

from __future__ import annotations

import re
from datetime import datetime, timezone

from firmware_py import frames
from firmware_py.logs.candump import DROPCOUNT
from firmware_py.logs.text import (
    LineParser,
    Lines,
    Row,
    hex_bytes,
    hex_id,
    microseconds,
    no_timestamps,
)
from firmware_py.logs.times import are_differences

_FRAME = re.compile(
    r"(?:\((?:(?P<day>\d{4}-\d\d-\d\d \d\d:\d\d):)?(?P<time>[\d.,]+)\)\s+)?"
    r"(?P<bus>[\w.:/@-]{1,32})\s+"
    r"(?:[RT]X\s+(?P<switch>[B-])\s+(?P<passive>[E-])\s+)?"
    r"(?P<id>[0-9A-F]{1,8})\s+[\[{](?P<length>\d\d?|[A-F])[\]}](?P<rest>.*)",
    re.IGNORECASE,
)
_FROM_ZERO = re.compile(r"\d{1,3}[.,]\d+")
_ERROR_DETAIL = re.compile(r"[a-z][a-z-]+(\{.*\})?")  # what `-e` prints under an error frame


class CandumpScreen(LineParser):
    def __init__(self, lines: Lines) -> None:
        super().__init__(lines)
        # `-td` and `-tz` both have three digits of seconds, and `-N` gives nine decimals.
        times = [found["time"] or "" for found in map(_FRAME.fullmatch, lines.ahead()) if found]
        self._differences = are_differences([t for t in times if _FROM_ZERO.fullmatch(t)])
        self._last_us, self._after_error = 0, False

    @classmethod
    def begins(cls, line: str) -> bool:
        return bool(_FRAME.fullmatch(line))

    def parse(self, line: str) -> Row | None:
        match = _FRAME.fullmatch(line)
        if not match:
            if dropped := DROPCOUNT.match(line):
                self.lost = (self.lost or 0) + int(dropped[1])
                return None
            if self._after_error and _ERROR_DETAIL.fullmatch(line):
                return None
            raise ValueError("not like '(1.000250) can0 1A4 [3] 0A 0B 0C'")
        if not match["time"]:
            raise no_timestamps(self.lines.path)
        self._last_us = t_us = _time_us(match) + self._last_us * self._differences
        number, rest = int(match["id"], 16), match["rest"].partition("'")[0]
        self._after_error = number >> 29 == 1
        can_id = number if self._after_error else hex_id(match["id"], len(match["id"]) == 8)
        if "remote request" in rest.lower():
            return Row(match["bus"], t_us, can_id | frames.REMOTE, b"")
        flags = frames.FD * (len(match["length"]) == 2)
        flags |= frames.BIT_RATE_SWITCH * (match["switch"] == "B")
        flags |= frames.ERROR_PASSIVE * (match["passive"] == "E")
        length = match["length"]
        length = length if len(length) == 2 else str(min(int(length, 16), frames.CLASSIC_BYTES))
        data = hex_bytes(self.words(rest.upper().removesuffix("ERRORFRAME")), length)
        return Row(match["bus"], t_us, can_id, data, flags)


def _time_us(match: re.Match[str]) -> int:
    minute = datetime.fromisoformat(match["day"] or "1970-01-01").replace(tzinfo=timezone.utc)
    return int(minute.timestamp()) * frames.US + microseconds(match["time"])
