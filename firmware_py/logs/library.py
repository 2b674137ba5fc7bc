"""What the formats that python-can reads have in common: its messages, and its failures."""

from __future__ import annotations

import io
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from firmware_py import frames
from firmware_py.errors import LogError, PirdError
from firmware_py.logs.text import MAX_SECONDS, Lines, Row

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


class Feed(io.TextIOBase):
    """Hands python-can one line at a time, and notices when it passes over a frame in silence."""

    def __init__(self, lines: Iterable[tuple[str, bool]]) -> None:
        """Each line comes with whether it must give a message."""
        self._lines = iter(lines)
        self.owed = False

    def readline(self, size: int | None = -1, /) -> str:  # type: ignore[override]
        if self.owed:
            raise ValueError("not a whole frame")
        line, self.owed = next(self._lines, ("", False))
        return line


def text_rows(
    lines: Lines, feed: Feed, reader: Callable[[Any], Iterable[can.Message]], first_bus: int
) -> Iterator[Row]:
    """`first_bus` is what the file calls python-can's channel 0."""
    try:
        for message in reader(feed):
            feed.owed = False
            lines.found_frame()
            yield message_row(message, _bus(message, first_bus))
    except (ValueError, LookupError, ArithmeticError, NotImplementedError) as error:
        lines.reject(f"not a whole frame ({error})" if isinstance(error, LookupError) else error)


def binary_rows(
    path: Path, reader: Callable[[], Iterable[can.Message]], first_bus: int
) -> Iterator[Row]:
    count = 0
    try:
        for count, message in enumerate(reader(), 1):  # noqa: B007
            yield message_row(message, _bus(message, first_bus))
    except PirdError:
        raise
    except Exception as error:  # the binary readers raise whatever their unpacking does
        cause = str(error)[:200] or type(error).__name__
        raise LogError(
            f"{path} is damaged after {count} frames ({cause}); export it again"
        ) from error


def _bus(message: can.Message, first_bus: int) -> str:
    return str(message.channel + first_bus if isinstance(message.channel, int) else first_bus)
