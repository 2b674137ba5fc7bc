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
LENGTHS = (*range(9), 12, 16, 20, 24, 32, 48, 64)
FLAGS = {b"d": frames.FD, b"b": frames.FD | frames.BIT_RATE_SWITCH}

_FRAME = re.compile(
    rb"(?<![0-9A-Za-z])(?:([trdb])([0-9A-Fa-f]{3})|([TRDBx])([01][0-9A-Fa-f]{7}))([0-9A-Fa-f]+)\r"
)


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
        t_us = wall_us()
        while len(text) < 1 << 16 and (waiting := self._port.in_waiting):
            text += self._port.read(waiting)
        lines, end, rest = text.rpartition(b"\r")
        self._rest = rest[-MAX_LINE_BYTES:]
        return ((t_us, lines + end), lines.count(b"\r") + 1) if end else None

    def _frames(self, items: list[tuple[int, bytes]]) -> FrameBatch:
        rows, flags = [], []
        for t_us, text in items:
            for short_kind, short_id, long_kind, long_id, rest in _FRAME.findall(text):
                kind, length = (short_kind or long_kind).lower(), LENGTHS[int(rest[:1], 16)]
                can_id = frames.make_id(int(short_id or long_id, 16), bool(long_id))
                size = 0 if kind == b"r" else 2 * (length if kind in FLAGS else min(length, 8))
                if len(rest) - 1 in (size, size + 4):  # the adapter may add a timestamp
                    data = bytes.fromhex(rest[1 : size + 1].decode())
                    rows.append((t_us, can_id | frames.REMOTE * (kind == b"r"), data))
                    flags.append(FLAGS.get(kind, 0))
        batch = FrameBatch.from_rows(rows)
        batch.flags[:] = flags
        return batch
