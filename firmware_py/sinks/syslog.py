"""Records as RFC 5424 syslog: a datagram each, or counted in octets on TCP and TLS."""

from __future__ import annotations

import datetime
import re
import socket
import time
from collections import deque

from firmware_py import __version__
from firmware_py.sinks.base import Notify, Sink
from firmware_py.sinks.endpoint import REFUSAL_S, Endpoint, check_open, read_all
from firmware_py.sinks.records import Record

LOCAL0 = 16
SEVERITIES = {"high": 2, "medium": 3, "low": 4}  # critical, error, warning
NOTICE, INFORMATIONAL = 5, 6
MAX_HOST, MAX_SEQUENCE = 255, 2**31 - 1
CONFIRM_S = 2.0  # a refusal comes back within a round trip, even on a mobile link
RECONNECT_S = 2.0  # Linux refuses one datagram a second, and drops any more in silence


def message(record: Record, form: str) -> bytes:
    """The record is the text. Structured data of our own would need an enterprise number."""
    usual = NOTICE if record.urgency_kind in ("anomaly", "notice", "clear") else INFORMATIONAL
    severity = SEVERITIES.get(record.severity, usual)
    when = datetime.datetime.fromtimestamp(record.time_s, datetime.timezone.utc)
    host = re.sub(r"[^!-~]", "_", record.vehicle)[:MAX_HOST]
    header = (
        f"<{8 * LOCAL0 + severity}>1 {when:%Y-%m-%dT%H:%M:%S.%f}Z {host} pird {record.run} "
        f'{record.kind} [origin software="pird-gateway" swVersion="{__version__}"]'
        f'[meta sequenceId="{((record.number or record.seq) - 1) % MAX_SEQUENCE + 1}"] '
    )
    return header.encode("ascii") + record.encode(form)


class Syslog(Sink[Record]):
    """Syslog acknowledges nothing, and the network refuses a message only after it has left.
    So what was sent just before a refusal is sent again.
    """

    name = "syslog"
    capacity = 2048

    def __init__(self, endpoint: Endpoint, form: str, notify: Notify) -> None:
        self._endpoint, self._form = endpoint, form
        self._socket: socket.socket | None = None
        self._unconfirmed: deque[tuple[float, Record]] = deque(maxlen=self.capacity)
        self._sent_twice = 0  # the highest such number
        self._untried = True  # the socket has sent nothing yet
        super().__init__(notify)

    def put(self, item: Record, kind: str = "notice") -> None:
        """Numbered here, so that `sequenceId` skips the records that are dropped, and no others."""
        with self._changed:
            super().put(item._replace(number=self._count + 1), kind)

    def _prepare(self) -> None:
        if self._socket is None:
            self._socket, self._untried = self._endpoint.connect(), True

    def _write(self, item: Record) -> None:
        assert self._socket is not None
        text = message(item, self._form)
        if self._endpoint.scheme == "udp":
            self._socket.send(text)
            if self._untried:  # the whole queue must not follow it to a server that is down
                check_open(self._socket, REFUSAL_S)
        else:
            check_open(self._socket)
            self._socket.sendall(b"%d %b" % (len(text), text))
        self._untried = False
        self._unconfirmed.append((time.monotonic(), item))

    def _tend(self) -> None:
        if self._socket and self._unconfirmed:
            check_open(self._socket)
            while self._unconfirmed and self._unconfirmed[0][0] < time.monotonic() - CONFIRM_S:
                self._unconfirmed.popleft()

    def _retry_s(self) -> float:
        return RECONNECT_S if self._endpoint.scheme == "udp" else super()._retry_s()

    def _reset(self, error: OSError | None) -> None:
        if self._socket is None:
            return
        old, self._socket = self._socket, None
        with old:
            if error and self._unconfirmed and not read_all(old, error):
                self._send_again([record for _, record in self._unconfirmed])
            self._unconfirmed.clear()

    def _send_again(self, records: list[Record]) -> None:
        """A server that resets each connection may have read them, and must get the later ones."""
        again = [record for record in records if record.number > self._sent_twice]
        if self._endpoint.scheme != "udp":
            self._sent_twice = max(self._sent_twice, records[-1].number)
        self.dropped += len(records) - len(again)
        for record in reversed(again):
            self._put_back(record, record.urgency_kind, record.number)
