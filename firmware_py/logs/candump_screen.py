"""What candump prints on a screen, with any of `-ta`, `-tz`, `-td` and `-tA`.

(1.000250)  can0  1A4   [3]  0A 0B 0C
"""

from __future__ import annotations

import re
from datetime import datetime, timezone
from itertools import islice, pairwise

from firmware_py import frames
from firmware_py.logs.text import (
    LineParser,
    Lines,
    Row,
    hex_bytes,
    hex_id,
    microseconds,
    no_timestamps,
)

LINES_TO_JUDGE_TIMES = 200

_FRAME = re.compile(
    r"(?:\((?:(?P<day>\d{4}-\d\d-\d\d \d\d:\d\d):)?(?P<time>[\d.,]+)\)\s+)?"
    r"(?P<bus>[\w.:/@-]{1,32})\s+"
    r"(?:[RT]X\s+(?P<switch>[B-])\s+(?P<passive>[E-])\s+)?"
    r"(?P<id>[0-9A-F]{3}|[0-9A-F]{8})\s+[\[{](?P<length>\d\d?)[\]}](?P<rest>.*)",
    re.IGNORECASE,
)
_ERROR_DETAIL = re.compile(r"[a-z][a-z-]+(\{.*\})?")  # what `-e` prints under an error frame


class CandumpScreen(LineParser):
    def __init__(self, lines: Lines) -> None:
        super().__init__(lines)
        self._differences = _holds_differences(Lines(lines.path))
        self._last_us, self._after_error = 0, False

    @classmethod
    def begins(cls, line: str) -> bool:
        return bool(_FRAME.fullmatch(line))

    def parse(self, line: str) -> Row | None:
        match = _FRAME.fullmatch(line)
        if not match:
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
        data = hex_bytes(self.words(rest.upper().removesuffix("ERRORFRAME")), match["length"])
        return Row(match["bus"], t_us, can_id, data, flags)


def _time_us(match: re.Match[str]) -> int:
    minute = datetime.fromisoformat(match["day"] or "1970-01-01").replace(tzinfo=timezone.utc)
    return int(minute.timestamp()) * frames.US + microseconds(match["time"])


def _holds_differences(lines: Lines) -> bool:
    """`-td` looks like `-tz`, except that its times go down about as often as up."""
    matches = filter(None, map(_FRAME.fullmatch, islice(lines, LINES_TO_JUDGE_TIMES)))
    times = [m["time"] for m in matches if re.fullmatch(r"\d{3}\.\d{6}", m["time"] or "")]
    return sum(b < a for a, b in pairwise(times)) > len(times) / 8
