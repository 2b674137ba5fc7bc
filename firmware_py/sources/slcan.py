"""Serial-line adapters. python-can opens them, but reads a byte at a time: here it is in bulk."""

from __future__ import annotations

import contextlib
import re
import time
from typing import Any

import can

from firmware_py import frames
from firmware_py.config.settings import Settings
from firmware_py.frames import FrameBatch
from firmware_py.sources.base import Unavailable, wall_us
from firmware_py.sources.passive import bench_mode
from firmware_py.sources.python_can import READ_TIMEOUT_S, Threaded, open_bus
from firmware_py.sources.slcan_mode import Opened, open_silently

GATHER_S = 0.002  # between reads, and so the resolution of the timestamps
MAX_LINE_BYTES = 160
LENGTHS = frames.FD_LENGTHS
FLAGS = {b"d": frames.FD, b"b": frames.FD | frames.BIT_RATE_SWITCH}

# After the data may come a time in milliseconds or microseconds, and a digit for the error state.
SUFFIX_DIGITS = (0, 4, 8)

_FRAME = re.compile(
    rb"(?<![0-9A-Za-z])(?:([trdb])([0-9A-Fa-f]{3})|([TRDBx])([01][0-9A-Fa-f]{7}))([0-9A-Fa-f]+)(S?)$"
)
_ANSWER = re.compile(rb"[\a\n]*([zZ#].*|[VvNFfE][ -~]*)?", re.DOTALL)  # to a command, or a status


def open_slcan(settings: Settings) -> Slcan:
    if settings.acknowledges:
        return Slcan(open_bus(settings, bench_mode(settings)))
    # python-can opens the channel as it starts. With `L` it is silent meanwhile, or stays closed.
    bus = open_bus(settings, {"listen_only": True})
    port, required = vars(bus)["serialPortOrig"], "listen_only" in (settings.driver_options or {})
    try:
        port.write_timeout = READ_TIMEOUT_S
        return Slcan(bus, open_silently(port, settings.iface, required))
    except Exception as error:  # pyserial and termios have their own kinds, for a port that left
        with contextlib.suppress(Exception), contextlib.closing(port):
            bus.shutdown()
        if isinstance(error, Unavailable):
            raise
        raise Unavailable(str(error)) from error


class Slcan(Threaded[tuple[int, bytes]]):
    def __init__(self, bus: can.BusABC, opened: Opened | None = None) -> None:
        self._port: Any = vars(bus)["serialPortOrig"]
        self._port.timeout = READ_TIMEOUT_S
        self._port.write_timeout = READ_TIMEOUT_S  # for the command that closes the channel
        self._rest, self.not_silent, self._undo = opened or Opened()
        self._begun = False  # the first line may have lost its beginning
        super().__init__(bus)

    def close(self) -> None:
        if self._undo:
            with contextlib.suppress(OSError):
                self._port.write(self._undo)
        super().close()
        with contextlib.suppress(OSError):  # python-can leaves it open if the device is gone
            self._port.close()

    def _read(self) -> tuple[tuple[int, bytes], int] | None:
        time.sleep(GATHER_S)
        text = self._rest if b"\r" in self._rest else self._rest + self._port.read(1)
        while len(text) < 1 << 16 and (waiting := self._port.in_waiting):
            text += self._port.read(waiting)
        t_us = wall_us()  # only now: the checks allow for late frames, and an early one is extra
        lines, end, rest = text.rpartition(b"\r")
        self._rest = rest[-MAX_LINE_BYTES:]
        return ((t_us, lines + end), lines.count(b"\r") + 1) if end else None

    def _frames(self, items: list[tuple[int, bytes]]) -> FrameBatch:
        rows, flags = [], []
        for t_us, text in items:
            for line in text.split(b"\r")[:-1]:
                if (found := _FRAME.search(line)) and (frame := _frame(*found.groups())):
                    rows.append((t_us, *frame[:2]))
                    flags.append(frame[2])
                elif self._begun and not _ANSWER.fullmatch(line):
                    self.unreadable = self.unreadable[0] + 1, line
                self._begun = True
        batch = FrameBatch.from_rows(rows)
        batch.flags[:] = flags
        return batch


def _frame(
    short_kind: bytes, short_id: bytes, long_kind: bytes, long_id: bytes, rest: bytes, mark: bytes
) -> tuple[int, bytes, int] | None:
    """Its ID, data and flags; None if it has the wrong number of digits."""
    kind, length = (short_kind or long_kind).lower(), LENGTHS[int(rest[:1], 16)]
    can_id = frames.make_id(int(short_id or long_id, 16), bool(long_id))
    size = 0 if kind == b"r" else 2 * (length if kind in FLAGS else min(length, 8))
    more = len(rest) - 1 - size
    has_state = more - 1 in SUFFIX_DIGITS and rest[-1:] in b"01" and (more > 1 or kind in FLAGS)
    if not (has_state or more in SUFFIX_DIGITS):
        return None
    passive = kind in FLAGS and bool(mark or (has_state and rest.endswith(b"1")))
    data, flags = bytes.fromhex(rest[1 : size + 1].decode()), FLAGS.get(kind, 0)
    return can_id | frames.REMOTE * (kind == b"r"), data, flags | frames.ERROR_PASSIVE * passive
