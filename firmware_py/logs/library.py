"""What the formats that a library reads have in common: python-can's messages, and failures."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from firmware_py import frames
from firmware_py.errors import LogError, PirdError
from firmware_py.logs.text import MAX_SECONDS, Row

if TYPE_CHECKING:
    import can


def message_row(message: can.Message, bus: str) -> Row:
    if not 0 <= message.arbitration_id <= frames.ID_MASK:
        raise ValueError(f"{message.arbitration_id:#x} is not a CAN ID")
    if not abs(message.timestamp) < MAX_SECONDS:
        raise ValueError(f"{message.timestamp} is not a time")
    data = bytes(message.data)
    is_data = not (message.is_remote_frame or message.is_error_frame)
    # Past 8, some readers give the length and others the code for it.
    if len(data) > frames.FD_BYTES or (is_data and min(len(data), 8) != min(message.dlc, 8)):
        raise ValueError(f"{len(data)} data bytes where the length is {message.dlc}")
    t_us = round(message.timestamp * frames.US)
    return Row(bus, t_us, frames.message_id(message), data, frames.message_flags(message))


def binary_rows(
    path: Path, reader: Callable[[], Iterable[can.Message]], first_bus: int
) -> Iterator[Row]:
    """`first_bus` is what the file calls python-can's channel 0."""
    return guarded(path, (message_row(m, _bus(m, first_bus)) for m in reader()))


def guarded(path: Path, rows: Iterable[Row]) -> Iterator[Row]:
    count = 0
    try:
        for count, row in enumerate(rows, 1):  # noqa: B007
            yield row
    except PirdError:
        raise
    except Exception as error:  # the binary readers raise whatever their unpacking does
        cause = str(error)[:200] or type(error).__name__
        raise LogError(
            f"{path} is damaged after {count} frames ({cause}); export it again"
        ) from error


def _bus(message: can.Message, first_bus: int) -> str:
    return str(message.channel + first_bus if isinstance(message.channel, int) else first_bus)
