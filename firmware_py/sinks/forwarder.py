"""Keeps a connection to an MQTT broker, and empties the outboxes into it.

paho-mqtt's own session is lost with the process, so each connection has a new client, and sends
again whatever is not acknowledged.
"""

from __future__ import annotations

import contextlib
import json
import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.reasoncodes import ReasonCode

from firmware_py import __version__
from firmware_py.config.text import decode_text
from firmware_py.sinks import tls
from firmware_py.sinks.endpoint import TIMEOUT_S, Endpoint
from firmware_py.sinks.health import MAX_DETAIL, Health, Misconfigured, Notify
from firmware_py.sinks.outbox import Outbox, Stored
from firmware_py.sinks.records import Record

KEEP_ALIVE_S = 30  # the broker publishes the last will after one and a half of these
IN_FLIGHT = 16  # or fewer, if the broker says so
LOOP_S = 0.1
FIRST_RETRY_S, LAST_RETRY_S = 0.5, 30.0
ACKNOWLEDGE_S = 60.0  # a broker that answers pings and takes no message is as good as gone
AGAIN_S = 300.0
MAX_PASSWORD_BYTES = 4096
OLD_PROTOCOL = "Unsupported protocol version"
NO_SUBSCRIBERS = 0x10
PUBLISH_BYTES = 10  # at most, around a topic and a payload
V5, V311 = MQTTProtocolVersion.MQTTv5, MQTTProtocolVersion.MQTTv311
# To try in turn, for each connection. Only version 5 tells of a message that the broker refuses, so
# one that merely hung up, as in a restart, must not cost that.
PROTOCOLS = {"auto": (V5, V5, V311), "5": (V5,), "3.1.1": (V311,)}


@dataclass(frozen=True)
class Login:
    client: str
    user: str | None
    password_file: Path | None

    def password(self) -> str | None:
        if self.password_file is None:
            return None
        with self.password_file.open("rb") as file:
            return decode_text(file.read(MAX_PASSWORD_BYTES)).rstrip("\r\n")

    def prepare(self, client: Client, endpoint: Endpoint) -> None:
        if self.user:
            client.username_pw_set(self.user, self.password())
        if context := endpoint.tls():
            client.tls_set_context(context)


@dataclass
class _Session:
    """What paho's callbacks tell of one connection."""

    accepted: bool = False
    refusal: str | None = None
    hung_up: bool = False  # before any answer
    window: int = IN_FLIGHT
    most_bytes: float = math.inf  # in a packet
    acknowledged: list[int] = field(default_factory=list)
    in_flight: dict[int, tuple[Outbox, Stored]] = field(default_factory=dict)  # by message ID
    refused: dict[int, str] = field(default_factory=dict)  # of the acknowledged, with the reason
    unheard: set[int] = field(default_factory=set)  # of them, those that went to nobody
    again_s: float = math.inf  # when to offer what was refused again
    sent: dict[Outbox, int] = field(default_factory=dict)  # the latest number of each outbox

    def next_of(self, outbox: Outbox) -> list[Stored]:
        try:
            return outbox.oldest(self.sent.get(outbox, 0), self.window - len(self.in_flight))
        except OSError:  # a disk that fails must not hold up what is in memory
            return []

    def fits(self, topic: str, payload: bytes) -> bool:
        """The broker would hang up at a larger one, on every connection."""
        return len(topic.encode()) + len(payload) + PUBLISH_BYTES <= self.most_bytes

    def on_connect(self, client: Client, _: Any, flags: Any, code: ReasonCode, more: Any) -> None:
        self.accepted, self.refusal = not code.is_failure, str(code) if code.is_failure else None
        self.window = min(getattr(more, "ReceiveMaximum", IN_FLIGHT), IN_FLIGHT)
        self.most_bytes = getattr(more, "MaximumPacketSize", math.inf)

    def on_publish(self, client: Client, _: Any, mid: int, code: ReasonCode, more: Any) -> None:
        self.acknowledged.append(mid)
        if code.is_failure:
            self.refused[mid] = str(code)
        elif code.value == NO_SUBSCRIBERS:
            self.unheard.add(mid)


class Forwarder:
    def __init__(
        self, endpoint: Endpoint, login: Login, topic: str, first: Record, notify: Notify
    ) -> None:
        """`topic` is where the broker keeps whether the gateway is online."""
        self.outboxes: list[Outbox] = []
        self.heartbeat: tuple[str, bytes] | None = None
        self.latest = first
        self._endpoint, self._login, self._topic, self._notify = endpoint, login, topic, notify
        self._protocols = PROTOCOLS[endpoint.settings.mqtt_version]
        self._retry_s, self._accepted = FIRST_RETRY_S, set[MQTTProtocolVersion]()
        self._health = Health(notify, "mqtt_down", "mqtt_up")
        self._audiences: dict[str, Health] = {}  # by topic
        self._refused_topics: set[str] = set()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._work, name="forwarder", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def close(self, seconds: float) -> None:
        """What is not acknowledged by then stays in its outbox."""
        self._closing.set()
        self._thread.join(max(seconds, 0.0))

    def _work(self) -> None:
        while (cause := self._attempt()) is not None:
            text = str(cause) or type(cause).__name__
            self._health.failed(f"records wait for {self._endpoint}: {text}", cause)
            if self._closing.wait(self._retry_s):
                return
            self._retry_s = min(2 * self._retry_s, LAST_RETRY_S)

    def _attempt(self) -> Exception | None:
        """Why the connection failed or ended; None if the gateway is closing."""
        for protocol in self._protocols:
            client, session = self._client(protocol)
            try:
                self._connect(client, session)
                if protocol != self._protocols[0] and protocol not in self._accepted:
                    detail = "takes no MQTT 5, and with 3.1.1 a refused record is lost unnoticed"
                    self._notify("mqtt_fallback", f"{self._endpoint} {detail}; set mqtt_version")
                self._accepted.add(protocol)
                self._converse(client, session)
                return None
            except Exception as error:  # paho raises many kinds at a peer that is no broker
                cause = error
            finally:
                if sock := client.socket():
                    with contextlib.suppress(OSError):
                        sock.close()
            may_be_old = session.hung_up and V5 not in self._accepted
            if not (may_be_old or session.refusal == OLD_PROTOCOL):
                break
        return cause

    def _client(self, protocol: MQTTProtocolVersion) -> tuple[Client, _Session]:
        session = _Session()
        client = Client(
            CallbackAPIVersion.VERSION2,
            self._login.client,
            protocol=protocol,
            reconnect_on_failure=False,
        )
        client.on_connect, client.on_publish = session.on_connect, session.on_publish
        client.connect_timeout = TIMEOUT_S
        client.will_set(self._topic, self._presence(False, will=True), qos=1, retain=True)
        return client, session

    def _connect(self, client: Client, session: _Session) -> None:
        self._login.prepare(client, self._endpoint)
        with tls.explained():
            client.connect(self._endpoint.host, self._endpoint.port, KEEP_ALIVE_S)
        self._until(client, session, lambda: session.accepted)

    def _converse(self, client: Client, session: _Session) -> None:
        """Returns only once the gateway is closing, and all has been acknowledged."""
        self._announce(client, session, True)
        while True:
            closing = self._closing.is_set()
            self._publish(client, session)
            if session.in_flight:
                self._until(client, session, lambda: bool(session.acknowledged))
                self._settle(session)
            elif closing:
                break
            else:
                self._loop(client, session)
            self._retry_s = FIRST_RETRY_S
            self._health.worked(f"{self._endpoint} takes records again")
            for health in (self._health, *self._audiences.values()):
                health.look()
        self._announce(client, session, False)
        client.disconnect()
        client.loop(LOOP_S)

    def _announce(self, client: Client, session: _Session, online: bool) -> None:
        mid = client.publish(self._topic, self._presence(online), qos=1, retain=True).mid
        self._until(client, session, lambda: mid in session.acknowledged)
        session.unheard.discard(mid)  # the broker retains it for whoever comes
        if why := session.refused.pop(mid, None):
            self._tell_refusal(self._topic, why)

    def _publish(self, client: Client, session: _Session) -> None:
        if not session.in_flight and time.monotonic() >= session.again_s:
            session.sent, session.again_s = {}, math.inf
        heartbeat, self.heartbeat = self.heartbeat, None
        if heartbeat and session.fits(*heartbeat):
            client.publish(*heartbeat, qos=0, retain=True)  # for a monitor that comes later
        for outbox in list(self.outboxes):
            for stored in session.next_of(outbox):
                if session.fits(stored.topic, stored.payload):
                    mid = client.publish(stored.topic, stored.payload, qos=1).mid
                    session.in_flight[mid] = outbox, stored
                else:
                    self._tell_refusal(stored.topic, f"it takes {session.most_bytes} bytes at most")
                session.sent[outbox] = stored.number
        session.acknowledged = [mid for mid in session.acknowledged if mid in session.in_flight]

    def _settle(self, session: _Session) -> None:
        """A record that the broker refuses stays in its outbox, and holds up no other."""
        done: dict[Outbox, list[int]] = {}
        for mid in session.in_flight.keys() & session.acknowledged:
            outbox, stored = session.in_flight.pop(mid)
            if why := session.refused.pop(mid, None):
                session.again_s = min(session.again_s, time.monotonic() + AGAIN_S)
                self._tell_refusal(stored.topic, why)
            else:
                done.setdefault(outbox, []).append(stored.number)
                self._note_audience(stored.topic, mid not in session.unheard)
        session.acknowledged.clear()
        session.unheard.clear()
        for outbox, numbers in done.items():
            with contextlib.suppress(OSError):  # they are then sent again, under the same keys
                outbox.remove(numbers)

    def _note_audience(self, topic: str, heard: bool) -> None:
        """An unheard one is not offered again, as a broker's own rules may have taken it."""
        if topic not in self._audiences:
            self._audiences[topic] = Health(self._notify, "mqtt_unheard", "mqtt_heard")
        if heard:
            self._audiences[topic].worked(f"{topic} has a subscriber again")
        else:
            self._audiences[topic].failed(
                f"nobody is subscribed to {topic}, so the broker drops its records; "
                "subscribe with QoS 1 and a persistent session"
            )

    def _tell_refusal(self, topic: str, why: str) -> None:
        if topic not in self._refused_topics:
            self._refused_topics.add(topic)
            self._notify(
                "mqtt_refused", f"records wait, as the broker refuses {topic}: {why}"[:MAX_DETAIL]
            )

    def _until(self, client: Client, session: _Session, done: Callable[[], bool]) -> None:
        give_up_s = time.monotonic() + ACKNOWLEDGE_S
        while not done():
            self._loop(client, session)
            if time.monotonic() > give_up_s:
                raise TimeoutError("the broker does not answer")

    def _loop(self, client: Client, session: _Session) -> None:
        code = client.loop(LOOP_S)
        if session.refusal:
            raise Misconfigured(f"the broker refuses: {session.refusal}")
        if code:
            session.hung_up = not session.accepted
            hint = "; check the certificates, the port and mqtt_version" * session.hung_up
            raise ConnectionResetError(f"the connection was lost{hint}")

    def _presence(self, online: bool, will: bool = False) -> str:
        own = self.latest
        fields = {"online": online, "vehicle": own.vehicle, "bundle": own.bundle, "run": own.run}
        if not will:
            fields |= {"stopped": not online, "time": round(time.time(), 3)}
        return json.dumps(fields | {"release": __version__})
