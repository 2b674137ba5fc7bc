"""Numbers a live run's events and hands them to its sinks."""

from __future__ import annotations

import os
import time
from collections import deque
from collections.abc import Iterable
from typing import Any

from firmware_py.config.settings import Settings
from firmware_py.events import Encoder, Event, notice
from firmware_py.sinks.base import Sink
from firmware_py.sinks.captures import Captures
from firmware_py.sinks.journal import Journal
from firmware_py.sinks.serial_port import SerialPort
from firmware_py.sinks.stdout import Stdout

FLUSH_S = 3.0  # how long the sinks get at the end


class Reporter:
    def __init__(self, settings: Settings) -> None:
        self._encoder = Encoder(run=os.urandom(4).hex())
        self._notices: deque[tuple[str, str, dict[str, Any]]] = deque(maxlen=64)
        quota_bytes = int(settings.quota_mb * 1e6)
        self._sinks: list[Sink[bytes]] = []
        if settings.serial:
            self._sinks.append(SerialPort(settings.serial, settings.baud, self.notify))
        self._sinks.append(Stdout(self.notify))
        if settings.journal:
            self._sinks.append(Journal(settings.journal, quota_bytes, self.notify))
        self.captures = None
        if settings.captures:
            self.captures = Captures(settings.captures, quota_bytes, settings.iface, self.notify)

    def notify(self, reason: str, detail: str, **fields: Any) -> None:
        """Queue a notice, from any thread."""
        self._notices.append((reason, detail, fields))

    def update(self, t_us: int) -> None:
        """Call after every poll, with the time on the frames' clock."""
        while self._notices:
            reason, detail, fields = self._notices.popleft()
            self.send([notice(t_us, reason, detail, **fields)])
        if self.captures:
            self.captures.update()

    def send(self, events: Iterable[Event]) -> None:
        for event in events:
            line = self._encoder.line(event)
            for sink in self._sinks:
                sink.put(line, event["event"])
            if self.captures and event["event"] in ("alert", "escalate"):
                self.captures.trigger(f"{self._encoder.run}-{event['incident']}")

    def unsent(self) -> dict[str, int]:
        """How much each sink has had to drop, if any."""
        return {sink.name: sink.dropped for sink in self._all() if sink.dropped}

    def close(self) -> None:
        deadline_s = time.monotonic() + FLUSH_S
        for sink in self._all():
            sink.close(deadline_s)

    def _all(self) -> list[Sink[Any]]:
        return [*self._sinks, *filter(None, [self.captures])]
