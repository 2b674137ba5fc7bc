"""Events on a serial line, paced to its baud rate so that an alert can overtake the rest."""

from __future__ import annotations

import time

import serial

from firmware_py.sinks.base import Notify, Sink

BITS_PER_BYTE = 10
# Of output handed to the driver, where nothing can overtake it. No alert needs to overtake one.
MAX_AHEAD_S, MAX_AHEAD_OF_ALERT_S = 0.005, 0.1
WRITE_TIMEOUT_S = 1.0  # pyserial's default is for ever, and with 0 it spins


def open_port(port: str, baud: int, timeout_s: float | None = None) -> serial.Serial:
    try:
        return serial.Serial(port, baud, timeout=timeout_s, write_timeout=WRITE_TIMEOUT_S)
    except OSError:
        raise
    except Exception as error:  # termios and pyserial have their own kinds, for a port that left
        raise OSError(str(error)) from error


class SerialPort(Sink[bytes]):
    name = "serial"
    capacity = 256
    by_urgency = True

    def __init__(self, port: str, baud: int, notify: Notify) -> None:
        self._name, self._baud = port, baud
        self._port: serial.Serial | None = None
        self._busy_until_s = 0.0
        self._mid_line = False
        super().__init__(notify)

    def _prepare(self) -> None:
        self._port = self._port or open_port(self._name, self._baud)
        time.sleep(max(0.0, self._busy_until_s - MAX_AHEAD_OF_ALERT_S - time.monotonic()))
        self._wait_for_alert(self._busy_until_s - MAX_AHEAD_S - time.monotonic())

    def _write(self, item: bytes) -> None:
        assert self._port is not None
        line = b"\r\n" * self._mid_line + item[:-1] + b"\r\n"  # a bare terminal needs the CR
        self._mid_line = True
        self._port.write(line)
        self._mid_line = False
        duration_s = len(line) * BITS_PER_BYTE / self._baud
        self._busy_until_s = max(self._busy_until_s, time.monotonic()) + duration_s

    def _reset(self, error: OSError | None) -> None:
        if self._port and not isinstance(error, serial.SerialTimeoutException):
            port, self._port = self._port, None
            port.close()
