"""The far end of a gateway's serial line: its events, and remarks on what is missing from them."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Iterator

import serial

from firmware_py.errors import PirdError
from firmware_py.events import MAX_LINE_BYTES, Event, decode
from firmware_py.sinks.serial_port import open_port

READ_TIMEOUT_S = 0.2
MAX_PENDING = 4096
USUAL_HEARTBEAT_S = 2.0
MISSED_HEARTBEATS = 3


class Sequence:
    """Alerts overtake other events, but nothing waits behind a heartbeat: gaps show there."""

    def __init__(self) -> None:
        self._run: str | None = None
        self._settled: int | None = None  # everything up to here has come, or has been missed
        self._pending: set[int] = set()

    def check(self, event: Event) -> Iterator[Event | str]:
        """The event, unless it is a repeat, after any remarks that it gives rise to."""
        seq = event["seq"]
        if event["run"] != self._run:
            if self._run is not None:
                yield f"the gateway restarted (run {event['run']})"
            self._settled = None if self._run is None else 0
            self._run, self._pending = event["run"], set()
        if seq in self._pending or (self._settled is not None and seq <= self._settled):
            return
        self._pending.add(seq)
        if event["event"] in ("status", "summary") or len(self._pending) > MAX_PENDING:
            since = min(self._pending) - 1 if self._settled is None else self._settled
            if missed := seq - since - sum(number <= seq for number in self._pending):
                yield f"gap: {missed} event(s) missed between seq {since} and {seq}"
            self._settled = seq
            self._pending = {number for number in self._pending if number > seq}
        yield event


class Link:
    def __init__(self, port: str, baud: int) -> None:
        self._name, self._baud = port, baud
        try:
            self._port: serial.Serial | None = open_port(port, baud, READ_TIMEOUT_S)
        except OSError as error:
            raise PirdError(
                f"cannot open {port} ({error}); check the port and its group"
            ) from error
        self._sequence = Sequence()
        self._rest = b""
        self._joined = self._silent = self._noisy = False
        self._heard_s, self._patience_s = time.monotonic(), MISSED_HEARTBEATS * USUAL_HEARTBEAT_S

    def read(self) -> Iterator[Event | str]:
        """What arrives within a moment."""
        try:
            if self._port is None:
                time.sleep(READ_TIMEOUT_S)
                self._port = open_port(self._name, self._baud, READ_TIMEOUT_S)
                yield f"{self._name} is back"
            text = self._port.read(self._port.in_waiting or 1)
        except OSError:
            text = b""
            if self._port:
                self.close()
                yield f"{self._name} is gone; waiting for it"
        *lines, rest = (self._rest + text).split(b"\n")
        self._rest = rest[-MAX_LINE_BYTES:]
        for line in filter(bytes.strip, lines):
            yield from self._take(line)
        if not self._silent and time.monotonic() - self._heard_s > self._patience_s:
            self._silent = True
            yield f"the gateway is silent: no event for {self._patience_s:g} s"

    def close(self) -> None:
        if self._port:
            port, self._port = self._port, None
            with contextlib.suppress(OSError):  # a port that has gone may refuse even this
                port.close()

    def _take(self, line: bytes) -> Iterator[Event | str]:
        event, joined, self._joined = decode(line), self._joined, True
        if event is None:
            if joined and not self._noisy:  # the first line may just be the end of one
                self._noisy = True
                yield "skipping damaged lines; if it goes on, check the baud rate and the wiring"
            return
        if self._silent:
            yield "the gateway is heard again"
        self._heard_s, self._silent, self._noisy = time.monotonic(), False, False
        next_s = event.get("next_s")
        if isinstance(next_s, int | float) and math.isfinite(next_s):
            self._patience_s = max(MISSED_HEARTBEATS * next_s, 1.0)
        yield from self._sequence.check(event)
