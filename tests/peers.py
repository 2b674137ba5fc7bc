"""Servers on loopback that behave as real ones seldom will on request."""

import contextlib
import socket
import threading

from tests.servers import LOOPBACK

PUBLISH = 3


class Peer:
    """Calls `serve` with each connection, one after another, and then closes it."""

    def __init__(self, serve=None):
        self.socket, self.connections = socket.create_server((LOOPBACK, 0)), 0
        self.port, self.serve = self.socket.getsockname()[1], serve or self.serve
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                with self.socket.accept()[0] as connection, contextlib.suppress(OSError):
                    self.connections += 1
                    self.serve(connection)

    def close(self):
        self.socket.shutdown(socket.SHUT_RDWR)
        self.socket.close()


class StrictBroker(Peer):
    """It hangs up at a version that it lacks. It acknowledges only when the client pauses, and so
    sees how many messages that keeps in flight.
    """

    def __init__(self, versions=(4, 5), receive_maximum=100):
        self.versions, self.receive_maximum = versions, receive_maximum
        self.offered, self.payloads, self.most_in_flight = [], [], 0
        super().__init__()

    def serve(self, connection):
        version = self._packet(connection)[1][6]
        self.offered.append(version)
        if version not in self.versions:
            return
        limit = b"\x03\x21" + self.receive_maximum.to_bytes(2, "big")
        connection.sendall(b"\x20\x06\0\0" + limit if version == 5 else b"\x20\x02\0\0")
        connection.settimeout(0.03)
        in_flight = []
        while version in self.versions:
            try:
                kind, body = self._packet(connection)
            except TimeoutError:
                connection.sendall(b"".join(b"\x40\x02" + mid for mid in in_flight))
                in_flight = []
                continue
            if kind == PUBLISH:
                mid = 2 + int.from_bytes(body[:2], "big")
                in_flight.append(body[mid : mid + 2])
                self.most_in_flight = max(self.most_in_flight, len(in_flight))
                if body[:mid].endswith(b"/alert"):
                    self.payloads.append(body[mid + 2 + (version == 5) :])

    @staticmethod
    def _packet(connection):
        def take(count):
            content = b""
            while len(content) < count:
                content += (more := connection.recv(count - len(content)))
                if not more:
                    raise ConnectionResetError
            return content

        kind, length = take(1)[0] >> 4, 0
        for shift in range(0, 28, 7):
            length |= ((byte := take(1)[0]) & 0x7F) << shift
            if byte < 0x80:
                break
        return kind, take(length)
