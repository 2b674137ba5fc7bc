"""canboat's own log: the time, priority, PGN, source, destination, length and bytes.

2026-05-17T12:32:10.015Z,6,59904,11,35,3,ca,74,8d

A line is a frame or, in its FAST format, a whole message. That is cut into frames again.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator

from firmware_py import frames
from firmware_py.can import j1939, nmea2000
from firmware_py.logs.spreadsheet import NUMBER, TableParser, cells_of
from firmware_py.logs.text import Lines, Row, hex_bytes
from firmware_py.logs.times import CLOCK

logger = logging.getLogger(__name__)

FIELDS = 6  # before the bytes
MAX_PRIORITY, MAX_PGN = 7, 0x3FFFF  # larger PGNs are the adapter's own reports
SEQUENCE_SLOTS = 4093


def _numbers(cells: list[str]) -> list[int] | None:
    """The five after the time, if they are what those must be."""
    numbers = [int(cell) for cell in cells[1:FIELDS] if cell.isdecimal() and len(cell) < 8]
    sound = len(numbers) == FIELDS - 1 and numbers[0] <= MAX_PRIORITY and max(numbers[2:4]) <= 0xFF
    return numbers if sound else None


class Canboat(TableParser):
    coarsest_us = frames.US

    def __init__(self, lines: Lines) -> None:
        super().__init__(lines)
        self._sequences, self._long_messages = bytearray(SEQUENCE_SLOTS), 0
        self._more: list[bytes] = []  # frames of the latest line, after its first

    @classmethod
    def begins(cls, line: str) -> bool:
        cells = cells_of(line)
        numbers = _numbers(cells)
        if not numbers or numbers[1] < j1939.ACKNOWLEDGEMENT:  # NMEA 2000 has no lower PGN
            return False
        has_time = CLOCK.fullmatch(cells[0]) or NUMBER.fullmatch(cells[0])
        return bool(has_time) and len(cells) - FIELDS in (numbers[4], frames.CLASSIC_BYTES)

    def parse_cells(self, cells: list[str]) -> Row | None:
        if not (numbers := _numbers(cells)):
            raise ValueError("not like '2026-05-17T12:32:10.015Z,6,59904,11,35,3,ca,74,8d'")
        priority, pgn, source, destination, length = numbers
        cells, time = cells[FIELDS:][:length], cells[0]
        self.words(" ".join(cells))
        t_us = self.time_us(time, 1000 if time.isdecimal() else 1)
        if pgn > MAX_PGN:
            self.skipped["reports of the adapter"] += 1
            return None
        addressed = pgn >> 8 & 0xFF < j1939.FIRST_BROADCAST_FORMAT
        group = pgn & ~0xFF | destination if addressed else pgn
        can_id = frames.EXTENDED | priority << 26 | group << 8 | source
        if length <= frames.CLASSIC_BYTES:
            return Row("0", t_us, can_id, hex_bytes(cells, str(length)))
        if len(cells) < length:
            raise ValueError(f"{len(cells)} data bytes where the length is {length}")
        if length > nmea2000.MAX_BYTES or not nmea2000.may_be_fast(can_id):
            self.skipped["reassembled transport messages"] += 1
            return None
        data = b"".join(hex_bytes([cell]) for cell in cells)
        slot, self._long_messages = can_id % SEQUENCE_SLOTS, self._long_messages + 1
        self._sequences[slot] = sequence = (self._sequences[slot] + 1) % nmea2000.SEQUENCES
        first, *self._more = nmea2000.fragments(data, sequence)
        return Row("0", t_us, can_id, first)

    def finish(self) -> None:
        super().finish()
        if self._long_messages:
            logger.warning(
                "%s: %d whole messages were cut into frames again, which all have their message's "
                "time; for a gateway, train on a log of frames",
                *(self.lines.path, self._long_messages),
            )

    def _rows(self) -> Iterator[Row]:
        for row in super()._rows():
            yield row
            more, self._more = self._more, []
            yield from (row._replace(data=data) for data in more)
