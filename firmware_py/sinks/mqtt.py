"""Records to an MQTT broker, by way of an outbox: one thread stores them, another forwards them."""

from __future__ import annotations

import time
import uuid

from firmware_py.config.settings import Settings
from firmware_py.errors import PirdError
from firmware_py.sinks.base import URGENCY, Notify, Sink
from firmware_py.sinks.endpoint import Endpoint
from firmware_py.sinks.forwarder import Forwarder, Login
from firmware_py.sinks.health import Health
from firmware_py.sinks.outbox import Outbox
from firmware_py.sinks.outbox_row import topic_level
from firmware_py.sinks.records import Record

OUTBOX = "mqtt-outbox.sqlite"
DEFAULT_TOPIC = "pird"
MEMORY_BYTES = 4 << 20  # of an outbox in memory, when the disk takes none
DISK_RETRY_S = 2.0
RETRY_SHARE = 0.05  # of the time, at most: a large salvage takes seconds to fail


class Mqtt(Sink[Record]):
    name = "mqtt"
    capacity = 2048

    def __init__(self, settings: Settings, first: Record, notify: Notify) -> None:
        """`first` says whose connection this is."""
        if settings.state is None or settings.mqtt is None:
            raise PirdError("mqtt keeps its records on disk until they arrive; give --state DIR")
        endpoint = Endpoint.of("mqtt", settings.mqtt, settings)
        level = topic_level(first.vehicle)
        self._topic, self._form = f"{endpoint.path or DEFAULT_TOPIC}/{level}", settings.format
        self._path, self._quota_bytes = settings.state / OUTBOX, int(settings.quota_mb * 1e6)
        self._spare = Outbox(None, MEMORY_BYTES)
        self._outbox: Outbox | None = None
        self._disk, self._disk_due_s = Health(notify, "outbox_down", "outbox_up"), 0.0
        self._troubled = True  # until the disk has taken all that there is
        # A broker drops a client when another has its name, and boards may share a host name.
        login = Login(
            f"pird-{level}-{uuid.getnode():012x}", settings.mqtt_user, settings.mqtt_password_file
        )
        self._forwarder = Forwarder(endpoint, login, f"{self._topic}/online", first, notify)
        self._forwarder.outboxes.append(self._spare)
        super().__init__(notify)
        self._forwarder.start()

    def close(self, deadline_s: float) -> None:
        super().close(deadline_s)
        self._forwarder.close(deadline_s - time.monotonic())

    def _write(self, item: Record) -> None:
        topic, payload = f"{self._topic}/{item.kind}", item.encode(self._form)
        self._forwarder.latest = item
        if item.kind == "status":  # only the latest is of any use
            self._forwarder.heartbeat = topic, payload
        elif not self._store(message := (URGENCY[item.urgency_kind], topic, payload)):
            self.dropped += self._spare.add(*message)

    def _tend(self) -> None:
        is_behind = self._troubled or (self._outbox and self._outbox.is_behind)
        if is_behind and time.monotonic() >= self._disk_due_s:
            self._store()
        while self._outbox and self._outbox.repairs:
            lost, detail = self._outbox.repairs.popleft()
            self.dropped += lost
            self._notify("outbox_damaged", f"{OUTBOX} was damaged: {detail}")
        self._disk.look()

    def _reset(self, error: OSError | None) -> None:
        if self._troubled:
            self._store()

    def _store(self, message: tuple[int, str, bytes] | None = None) -> bool:
        """Write to the disk all that is in memory, and then this. False if the disk fails."""
        began_s = time.monotonic()
        try:
            outbox = self._open()
            while self._troubled and (dropped := self._spare.move_some_to(outbox)) is not None:
                self.dropped += dropped
            if message:
                self.dropped += outbox.add(*message)
            else:
                outbox.catch_up()
        except OSError as error:
            self._troubled = True
            self._disk.failed(f"records are kept in memory only: {error}")
        else:
            self._troubled = False
            self._disk.worked("records are kept on the disk again")
        now_s = time.monotonic()
        self._disk_due_s = now_s + max(DISK_RETRY_S, (now_s - began_s) / RETRY_SHARE)
        return not self._troubled

    def _open(self) -> Outbox:
        if self._outbox is None:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._outbox = Outbox(self._path, self._quota_bytes)
            self._forwarder.outboxes.append(self._outbox)
        return self._outbox
