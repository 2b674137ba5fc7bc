"""Numbers a live run's events and hands them to its sinks."""

from __future__ import annotations

import os
import socket
import time
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from firmware_py.config.settings import Settings
from firmware_py.engine import Engine
from firmware_py.errors import PirdError
from firmware_py.events import ALERT, ANOMALY, Encoder, Event, notice, urgency_kind
from firmware_py.frames import FrameBatch
from firmware_py.runtime.look_back import look_back_s
from firmware_py.sinks.base import Sink
from firmware_py.sinks.captures import Captures
from firmware_py.sinks.drives import MB, Drives
from firmware_py.sinks.journal import Journal
from firmware_py.sinks.last_status import LastStatus
from firmware_py.sinks.records import FORMATS, Record
from firmware_py.sinks.serial_port import SerialPort
from firmware_py.sinks.stdout import Stdout
from firmware_py.sinks.track import Track

FLUSH_S = 3.0  # how long the sinks get at the end
NETWORK_HEARTBEAT_S = 60.0  # a vehicle pays for its data
CHANGED_HEARTBEAT_S = 5.0  # the soonest after the last, for one with news


class Reporter:
    def __init__(self, settings: Settings, bundle: str = "") -> None:
        self.bundle = bundle  # its digest
        self._vehicle = settings.vehicle or socket.gethostname()
        self._encoder = Encoder(run := os.urandom(4).hex())
        self._engines: Mapping[str | None, Engine] = {}
        self._notices: deque[tuple[str, str, dict[str, Any]]] = deque(maxlen=64)
        quota_bytes = int(settings.quota_mb * MB)
        self._sinks: list[Sink[bytes]] = []
        if settings.serial:
            self._sinks.append(SerialPort(settings.serial, settings.baud, self.notify))
        self._sinks.append(Stdout(self.notify))
        if settings.journal:
            self._sinks.append(Journal(settings.journal, quota_bytes, self.notify))
        self._heartbeat_s, self._state = -NETWORK_HEARTBEAT_S, tuple[object, ...]()
        self._iface = "" if settings.buses or "," in settings.iface else settings.iface
        self._back_ends = list(self._open_back_ends(settings))
        self.captures = self.drives = self._track = None
        if settings.captures:
            self.captures = Captures(settings.captures, quota_bytes, settings.iface, self.notify)
        if settings.record:
            self.drives = Drives(settings.record, int(settings.record_mb * MB), run, self.notify)
        # What a bench replays says nothing of a vehicle.
        if settings.journal and settings.bundle and not settings.bench:
            self._track = Track(settings.journal, quota_bytes, run, self.notify)

    def follow(self, engines: Mapping[str | None, Engine]) -> None:
        """The engines whose events come from now on."""
        self._engines = engines
        if self._track:
            self._track.follow(engines)

    def see(self, frames: FrameBatch, bus: str) -> None:
        if self.captures:
            self.captures.see(frames, bus)
        if self.drives:
            self.drives.see(frames, bus)

    def notify(self, reason: str, detail: str, **fields: Any) -> None:
        """Queue a notice, from any thread."""
        self._notices.append((reason, detail, fields))

    def update(self, t_us: int, listening: bool = True) -> None:
        """Call after every poll, with the frames' time, and whether every interface is up."""
        while self._notices:
            reason, detail, fields = self._notices.popleft()
            self.send([notice(t_us, reason, detail, **fields)])
        if self.captures:
            opened = (engine.incidents.open.values() for engine in self._engines.values())
            self.captures.update({incident.grade for own in opened for incident in own})
        if self.drives:
            self.drives.update(listening)
        if self._track:
            self._track.update(any(engine.vehicle_on for engine in self._engines.values()))

    def send(self, events: Iterable[Event]) -> None:
        for event in events:
            if event["event"] in (ALERT, ANOMALY, "escalate"):
                event = {**event, **self._evidence(event)}
            line = self._encoder.line(event)
            for sink in self._sinks:
                sink.put(line, urgency_kind(event))
            if self._back_ends:
                self._forward(event)

    def unsent(self) -> dict[str, int]:
        """How much each sink has had to drop, if any."""
        return {sink.name: sink.dropped for sink in self._all() if sink.dropped}

    def close(self) -> None:
        deadline_s = time.monotonic() + FLUSH_S
        for sink in self._all():
            sink.close(deadline_s)

    def _evidence(self, event: Event) -> Event:
        """What it takes to see this event again: the bundle, and the frames, which it has saved."""
        fields = {"bundle": self.bundle} if self.bundle else {}
        if self.captures:
            engine = self._engines.get(event.get("channel"))
            fields["capture"] = self.captures.trigger(
                f"{self._encoder.run}-{event['incident']}",
                str(event.get("grade", event["event"])),
                look_back_s(event, engine.profile if engine else None),
            )
        return fields

    def _record(self, event: Event) -> Record:
        run, seq = self._encoder.run or "", self._encoder.seq
        return Record(event, self._vehicle, self.bundle, run, seq, time.time(), iface=self._iface)

    def _forward(self, event: Event) -> None:
        record, now_s = self._record(event), time.monotonic()
        wait_s = NETWORK_HEARTBEAT_S if record.state == self._state else CHANGED_HEARTBEAT_S
        is_due = record.kind != "status" or now_s >= self._heartbeat_s + wait_s
        if is_due and record.kind == "status":
            self._heartbeat_s, self._state = now_s, record.state
        for sink in self._back_ends:
            if is_due or sink.name == "metrics":
                sink.put(record, record.urgency_kind)

    def _open_back_ends(self, settings: Settings) -> Iterator[Sink[Record]]:
        """Each is imported only if it is configured, as each takes memory."""
        if settings.format not in FORMATS:
            raise PirdError(f"no format {settings.format!r}; choose {' or '.join(FORMATS)}")
        if settings.journal:
            yield LastStatus(settings.journal, self.notify)
        if settings.mqtt:
            from firmware_py.sinks.mqtt import Mqtt

            yield Mqtt(settings, self._record({}), self.notify)
        if settings.syslog:
            from firmware_py.sinks.endpoint import Endpoint
            from firmware_py.sinks.syslog import Syslog

            yield Syslog(
                Endpoint.of("syslog", settings.syslog, settings), settings.format, self.notify
            )
        if settings.metrics:
            from firmware_py.sinks.metrics import Metrics

            yield Metrics(settings.metrics, settings.iface, self.notify)

    def _all(self) -> list[Sink[Any]]:
        return [
            *self._sinks,
            *self._back_ends,
            *filter(None, [self._track, self.drives, self.captures]),
        ]
