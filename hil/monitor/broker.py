"""Subscribes to a fleet's records, with the gateway's own settings for TLS and the login."""

from __future__ import annotations

import contextlib
import time
from collections import deque
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from firmware_py.config.settings import Settings
from firmware_py.errors import PirdError
from firmware_py.events import Event
from firmware_py.sinks import tls
from firmware_py.sinks.endpoint import TIMEOUT_S, Endpoint
from firmware_py.sinks.forwarder import KEEP_ALIVE_S, LOOP_S, PROTOCOLS, V5, Login
from firmware_py.sinks.mqtt import DEFAULT_TOPIC
from firmware_py.sinks.outbox_row import topic_level
from hil.monitor.records import STORED, unwrap

RETRY_S = 2.0
SESSION_S = 30 * 24 * 3600
MAX_AT_ONCE = 1000  # records, after which the caller gets its turn
MAX_TOPICS_TOLD = 20


class Subscriber:
    """A first connection that fails is an error. A later one is a remark, and is tried again."""

    def __init__(self, settings: Settings, session: str | None = None) -> None:
        """Under the name of a `session`, the broker keeps the records while this is away."""
        self.endpoint = Endpoint.of("mqtt", settings.mqtt or "", settings)
        self.connected = False
        self.topic = f"{self.endpoint.path or DEFAULT_TOPIC}/+/+"
        self._login = Login(session or "", settings.mqtt_user, settings.mqtt_password_file)
        self._items: deque[Event | str] = deque()
        self._told: set[str] = set()
        self._refusal: str | None = None
        self._retry_s = 0.0
        self._catching_up = False  # with what the broker kept for the session
        try:
            self._client = self._connect()
        except OSError as error:
            raise PirdError(f"cannot subscribe at {self.endpoint}: {error}") from error

    def read(self) -> list[Event | str]:
        """What has come, after at most LOOP_S."""
        if self.connected:
            count = -1
            while count < len(self._items) < MAX_AT_ONCE and self.connected:
                count = len(self._items)
                self.connected = self._turn(self._client, LOOP_S * (not count))
            self._catching_up &= bool(self._items)
            if not self.connected:
                hint = " (does another monitor use this --session?)" * bool(self._login.client)
                self._items.append(f"lost {self.endpoint}{hint}; trying again")
        elif time.monotonic() >= self._retry_s:
            with contextlib.suppress(OSError):
                self._client = self._connect()
                self._items.append(f"subscribed at {self.endpoint} again")
            self._retry_s = time.monotonic() + RETRY_S
        else:
            time.sleep(LOOP_S)
        return [self._items.popleft() for _ in range(len(self._items))]

    def close(self) -> None:
        self._client.disconnect()

    def _connect(self) -> Client:
        *earlier, last = dict.fromkeys(PROTOCOLS[self.endpoint.settings.mqtt_version])
        for protocol in earlier:
            with contextlib.suppress(ConnectionResetError):
                return self._subscribe(protocol)
        return self._subscribe(last)

    def _subscribe(self, protocol: MQTTProtocolVersion) -> Client:
        name, is_5 = self._login.client, protocol == V5
        clean = None if is_5 else not name
        client = Client(
            CallbackAPIVersion.VERSION2, name, clean, protocol=protocol, reconnect_on_failure=False
        )
        client.on_connect, client.on_subscribe = self._on_connect, self._on_subscribe
        client.on_message, client.connect_timeout = self._on_message, TIMEOUT_S
        self._login.prepare(client, self.endpoint)
        more: dict[str, Any] = {}
        if is_5 and name:
            more = {"clean_start": False, "properties": Properties(PacketTypes.CONNECT)}  # type: ignore[no-untyped-call]
            more["properties"].SessionExpiryInterval = SESSION_S
        with tls.explained():
            client.connect(self.endpoint.host, self.endpoint.port, KEEP_ALIVE_S, **more)
        self._refusal, give_up_s = None, time.monotonic() + TIMEOUT_S
        while not self.connected:
            is_open = self._turn(client, LOOP_S)
            if self._refusal or not is_open or time.monotonic() > give_up_s:
                client.disconnect()
                why = self._refusal or "no answer; check the certificates and the port"
                raise ConnectionResetError(why)
        return client

    def _turn(self, client: Client, wait_s: float) -> bool:
        try:
            return not client.loop(wait_s)
        except Exception:  # paho raises many kinds at a peer that is no broker
            return False

    def _on_connect(self, client: Client, _: Any, flags: Any, code: ReasonCode, more: Any) -> None:
        if code.is_failure:
            self._refusal = f"the broker refuses: {code}; check the login"
        else:
            self._catching_up = flags.session_present
            client.subscribe(self.topic, qos=1)

    def _on_subscribe(self, _: Client, __: Any, mid: int, codes: list[Any], more: Any) -> None:
        self.connected = not codes[0].is_failure
        if not self.connected:
            self._refusal = f"the broker refuses {self.topic}: {codes[0]}; allow this user to read"

    def _on_message(self, client: Client, _: Any, message: MQTTMessage) -> None:
        """The broker's rules say who may write to a topic, so a record must be in its own."""
        event = unwrap(bytes(message.payload))
        if event and message.topic.split("/")[-2] == topic_level(event["vehicle"]):
            event.pop(STORED, None)
            is_stored = message.retain or (self._catching_up and message.qos)
            self._items.append(event | {STORED: True} if is_stored else event)
        elif message.topic not in self._told and len(self._told) < MAX_TOPICS_TOLD:
            self._told.add(message.topic)
            self._items.append(f"skipped what is not that vehicle's record in {message.topic}")
