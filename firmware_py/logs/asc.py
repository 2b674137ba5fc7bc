"""Vector's ASC. Read here, as python-can takes names for IDs and requests for frames.

base hex  timestamps absolute
   1.000250 1  1A4             Rx   d 3 0A 0B 0C
   1.000500 1  EEC1            Rx   d 1 0A  Length = 222000 BitCount = 115 ID = 217056256x
   1.000750 CANFD 1 Rx 1A4 Name 1 0 3 3 0A 0B 0C 118000 140 3000 0 0 0 0 0
   1.001000 CANFD 1 1A4 Rx 1 0 d 3 3 0A 0B 0C
"""

from __future__ import annotations

import re
from itertools import takewhile

from firmware_py import frames
from firmware_py.logs.text import (
    Damaged,
    LineParser,
    Lines,
    Row,
    any_id,
    decimal_bytes,
    hex_bytes,
    looks_like_a_frame,
    microseconds,
)

RTR_FLAG, EDL_FLAG = 0x10, 0x1000  # in the third number after a CANFD line's data
MAX_NAMES = 4096

_BASE = re.compile(r"base\s+(hex|dec)(?:\s+timestamps\s+(absolute|relative))?", re.IGNORECASE)
_HEADER = re.compile(r"date\s|(no\s+)?internal\s+event|(begin|end)\s+trigger", re.IGNORECASE)
_EVENT = re.compile(r"(-?\d+[.,]\d+)\s+(.*)")
_CLASSIC = re.compile(r"(?:CAN\s+)?(\d{1,3})\s+(\S+)\s+[RT]x\s+([dr])\b(.*)", re.IGNORECASE)
_FD = re.compile(
    r"CANFD\s+(\d{1,3})\s+[RT]x\s+(\S+)\s+(?:\S*[^\s\d]\S*\s+)?([01])\s+([01])\s+(\w+)\s+(\d\d?)\b(.*)",
    re.IGNORECASE,
)
_FD_ID_FIRST = re.compile(
    r"CANFD\s+(\d{1,3})\s+(\S+)\s+[RT]x\s+(?:\S*[^\s\d]\S*\s+)?([01])\s+([01])\s+(.*)",
    re.IGNORECASE,
)
_ERROR = re.compile(r"(?:CANFD\s+)?(\d{1,3})\s+(?:[RT]x\s+)?ErrorFrame", re.IGNORECASE)
_BROKEN = re.compile(
    r"CANFD\s+\d+\s+(\S+\s+)?[RT]x\b|\d+\s+(\S+\s+[RT]x\b|[\dA-F]+x?(\s+(?!TxRq|\s)|$))",
    re.IGNORECASE,
)
_TRUE_ID = re.compile(r"\bID\s*=\s*(\d+)(x?)\b", re.IGNORECASE)
_NUMBER = re.compile(r"[\dA-F]{1,10}x?", re.IGNORECASE)
_BYTE = re.compile(r"[\dA-F]{1,3}", re.IGNORECASE).fullmatch


class Asc(LineParser):
    def __init__(self, lines: Lines) -> None:
        super().__init__(lines)
        self._base, self._relative, self._t_us = 16, False, 0
        self._named: dict[str, int] = {}

    @classmethod
    def begins(cls, line: str) -> bool:
        event = _EVENT.fullmatch(line)
        return bool(_BASE.match(line) or (event and _CLASSIC.fullmatch(event[2])))

    def parse(self, line: str) -> Row | None:
        if not (event := _EVENT.fullmatch(line)):
            if base := _BASE.match(line):
                self._base = 10 if base[1].lower() == "dec" else 16
                self._relative = (base[2] or "").lower() == "relative"
            elif not _HEADER.match(line):
                raise ValueError("not like '1.000250 1 1A4 Rx d 3 0A 0B 0C'")
            return None
        self._t_us = microseconds(event[1]) + self._t_us * self._relative
        if found := _CLASSIC.fullmatch(event[2]):
            return self._classic(*found.groups())
        if found := _ERROR.match(event[2]):
            return Row(str(int(found[1])), self._t_us, frames.ERROR, b"")
        if found := _FD.fullmatch(event[2]):
            return self._fd(*found.groups())
        if found := _FD_ID_FIRST.fullmatch(event[2]):
            return self._fd_with_id_first(*found.groups())
        if self.lines.cut or _BROKEN.match(event[2]):
            raise ValueError("not a whole frame")
        if event[2].upper().startswith("CANXL"):
            self.skipped["CAN XL frames"] += 1
        elif re.search(r"\bTxRq\b", line, re.IGNORECASE):
            self.skipped["requests to send"] += 1
        elif looks_like_a_frame(line):
            self.skipped["lines of other buses, or in an unknown form,"] += 1
        return None  # or statistics, and other events

    def _classic(self, bus: str, word: str, kind: str, rest: str) -> Row:
        can_id = self._id(word, _TRUE_ID.search(rest))
        if kind.lower() == "r":
            return Row(str(int(bus)), self._t_us, can_id | frames.REMOTE, b"")
        code, *cells = [*takewhile(_BYTE, rest.split())] or [""]
        length = int(code or "?", self._base)
        if code == str(len(cells)) and len(cells) in frames.FD_LENGTHS:  # SavvyCAN's is in decimal
            length = len(cells)
        elif frames.CLASSIC_BYTES < length < len(frames.FD_LENGTHS):  # a raw DLC, or an FD frame's
            is_fd = len(cells) == frames.FD_LENGTHS[length]
            length = len(cells) if is_fd else frames.CLASSIC_BYTES
        return Row(str(int(bus)), self._t_us, can_id, self._bytes(cells, length))

    def _fd(self, bus: str, word: str, brs: str, esi: str, dlc: str, size: str, rest: str) -> Row:
        can_id, cells, length = self._id(word, None), rest.split(), int(size)
        marks = int(cells[length + 2], 16) if len(cells) > length + 2 else EDL_FLAG
        if not length and (marks & RTR_FLAG or int(dlc, 16)):
            return Row(str(int(bus)), self._t_us, can_id | frames.REMOTE, b"")
        flags = frames.BIT_RATE_SWITCH * int(brs) | frames.ERROR_PASSIVE * int(esi)
        flags |= frames.FD * bool(flags or marks & EDL_FLAG)
        return Row(str(int(bus)), self._t_us, can_id, self._bytes(cells, length), flags)

    def _fd_with_id_first(self, bus: str, word: str, brs: str, esi: str, rest: str) -> Row:
        """A d or an r may come before the DLC, which is in hex or decimal. So d may be either."""
        words = rest.lower().split()
        if words[0] == "r":
            return Row(str(int(bus)), self._t_us, self._id(word, None) | frames.REMOTE, b"")
        is_marked = words[0] == "d" and (words[1:2] != ["32"] or len(words) == 3 + 32)
        if len(words) < 2 + is_marked or not words[1 + is_marked].isdecimal():
            raise ValueError("not a whole frame")
        dlc, size, *cells = words[is_marked:]
        return self._fd(bus, word, brs, esi, dlc, size, " ".join(cells))

    def _bytes(self, cells: list[str], length: int) -> bytes:
        if self._base == 10:
            return decimal_bytes(cells[:length], str(length))
        return hex_bytes(self.words(" ".join(cells[:length])), str(length))

    def _id(self, word: str, true_id: re.Match[str] | None) -> int:
        """With a database, the word is the message's name. The line then ends in the ID."""
        if word in self._named and (self.lines.cut or not true_id):
            return self._named[word]
        digits, may_be_name = word.rstrip("xX"), not (word[0].isdigit() and _NUMBER.fullmatch(word))
        if true_id and may_be_name:
            can_id = any_id(true_id[1], 10, bool(true_id[2]))
            if len(self._named) < MAX_NAMES:
                self._named[word] = can_id
            return can_id
        # A 29-bit ID has an x. Some converters leave it out, but then it has seven digits or more.
        unmarked = digits == word and 3 <= len(word) < 7
        if may_be_name and (unmarked or not _NUMBER.fullmatch(word)):
            raise Damaged(f"{word} is a name, and the line has no ID; export with numeric IDs")
        return any_id(digits, self._base, digits != word)


begins, read = Asc.begins, Asc.read
