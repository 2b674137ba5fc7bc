"""Readiness and watchdog messages to systemd, as in sd_notify(3)."""

from __future__ import annotations

import contextlib
import os
import socket
import time

FEEDS_PER_TIMEOUT = 4


class Systemd:
    """Does nothing outside a service."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        timeout_us = os.environ.get("WATCHDOG_USEC", "")
        self._interval_s = int(timeout_us) / 1e6 / FEEDS_PER_TIMEOUT if timeout_us.isdigit() else 0
        self._due_s = 0.0

    def tell(self, message: str) -> None:
        if self._address:
            with (
                contextlib.suppress(OSError),
                socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock,
            ):
                sock.sendto(message.encode(), socket.MSG_DONTWAIT, self._address)

    def feed_watchdog(self) -> None:
        if self._interval_s and time.monotonic() >= self._due_s:
            self._due_s = time.monotonic() + self._interval_s
            self.tell("WATCHDOG=1")
