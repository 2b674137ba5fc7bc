"""Finds the sound messages in a damaged outbox.

SQLite loses a whole page to one bad sector, and the whole file to a bad first one. So the rows are
looked for in the file's bytes, by the record format of https://sqlite.org/fileformat2.html.
"""

from __future__ import annotations

import contextlib
import os
import re
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from firmware_py.sinks.outbox_row import Stored, checked

PAGE_BYTES = 4096
# A damaged file can make SQLite ask for any amount of memory, and quote bytes that are no text.
SQLITE_ERRORS = (sqlite3.Error, MemoryError, UnicodeError)

_VARINT = rb"[\x80-\xff]{0,2}[\x00-\x7f]"
# Its length, then the types: NULL for the number, a byte or the constant 0 or 1, and two strings.
_HEADER = re.compile(rb"(?=([\x05-\x09]\x00([\x01\x08\x09])(%b)(%b)))" % (_VARINT, _VARINT))
_CONSTANTS = {b"\x08": 0, b"\x09": 1}
_LEAST_IN_PAGE, _MOST_IN_PAGE, _LINK = 489, 4061, 4  # bytes of a record, for this size of page
_LONGEST_ROWID = 8  # bytes; a ninth would take 2^56 messages


class Salvage:
    def __init__(self, path: Path) -> None:
        self._path = path
        self.found = 0
        self.lost: int | None = None  # once `rows` has ended, and only if the file still says

    def rows(self) -> Iterator[tuple[int, Stored]]:
        """Each with its urgency, in no order. The number is 0 where it is lost."""
        seen, numbers, listed = set[int](), list[int](), _listed(self._path)
        with self._path.open("rb", buffering=0) as file:
            for page in range(1, os.fstat(file.fileno()).st_size // PAGE_BYTES + 2):
                for urgency, stored in _in_a_page(file, page):
                    if (mark := hash(stored[1:])) not in seen:
                        seen.add(mark)
                        numbers.append(stored.number)
                        yield urgency, stored
        self.found = len(numbers)
        if listed is not None:  # an unused corner may hold a copy of one that has been delivered
            first = min(listed, default=0)
            self.lost = max(len(listed) - sum(not 0 < number < first for number in numbers), 0)


def _page(file: BinaryIO, number: int) -> bytes:
    """They count from 1. Empty if the card cannot read it."""
    try:
        file.seek((number - 1) * PAGE_BYTES)
        return file.read(PAGE_BYTES)
    except OSError:
        return b""


def _in_a_page(file: BinaryIO, number: int) -> Iterator[tuple[int, Stored]]:
    page = _page(file, number)
    for found in _HEADER.finditer(page):
        header, urgency_type, topic_type, payload_type = found.groups()
        topic = len(header) + (urgency_type not in _CONSTANTS)
        payload = topic + _length(topic_type)
        size = payload + _length(payload_type)
        if header[0] == len(header) and topic < payload < size:
            record = _record(file, page[found.start() :], size)
            rowid = _rowid(page[: found.start()], size)
            if stored := checked(rowid, record[topic:payload], record[payload:]):
                yield _CONSTANTS.get(urgency_type, record[len(header)]), stored


def _record(file: BinaryIO, start: bytes, size: int) -> bytes:
    """One that is too long for its page goes on in a chain of others."""
    if size <= _MOST_IN_PAGE:
        return start[:size]
    local = _LEAST_IN_PAGE + (size - _LEAST_IN_PAGE) % (PAGE_BYTES - _LINK)
    local = local if local <= _MOST_IN_PAGE else _LEAST_IN_PAGE
    record, link = start[:local], start[local : local + _LINK]
    while len(record) < size and len(page := _page(file, int.from_bytes(link, "big"))) > _LINK:
        record, link = record + page[_LINK:], page[:_LINK]
    return record[:size]


def _length(string_type: bytes) -> int:
    return (_value(string_type) - 12) // 2


def _rowid(before: bytes, record_bytes: int) -> int:
    """A record comes after its size and its rowid."""
    digits = [0x80 | record_bytes >> 14, 0x80 | record_bytes >> 7 & 0x7F, record_bytes & 0x7F]
    size = bytes(digits).lstrip(b"\x80")
    for length in range(1, _LONGEST_ROWID + 1):
        if before[:-length].endswith(size):
            return _value(before[-length:])
    return 0


def _value(varint: bytes) -> int:
    return sum((byte & 0x7F) << 7 * place for place, byte in enumerate(reversed(varint)))


def _listed(path: Path) -> set[int] | None:
    """The numbers that were waiting. The index and the table each have them all."""
    lists, address = [], f"{path.absolute().as_uri()}?immutable=1"
    for source in ("INDEXED BY by_urgency", "NOT INDEXED"):
        with (
            contextlib.suppress(*SQLITE_ERRORS),
            contextlib.closing(sqlite3.connect(address, uri=True)) as db,
        ):
            db.execute("PRAGMA cell_size_check = ON")
            rows = db.execute(f"SELECT CAST(number AS INTEGER) FROM outbox {source}")
            lists.append({number or 0 for (number,) in rows})
    return max(lists, key=len, default=None)
