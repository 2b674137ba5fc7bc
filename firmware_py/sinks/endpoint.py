"""A back end's address, and a connection to it, with TLS where the address asks for that."""

from __future__ import annotations

import socket
import ssl
import time
from dataclasses import dataclass
from urllib.parse import urlsplit

from firmware_py.config.settings import Settings
from firmware_py.errors import PirdError
from firmware_py.sinks import tls

PORTS = {"mqtt": {"mqtt": 1883, "mqtts": 8883}, "syslog": {"udp": 514, "tcp": 514, "tls": 6514}}
WITH_TLS = ("mqtts", "tls")
TIMEOUT_S = 10.0
# A server may refuse a client after it has accepted it: a proxy with nothing behind it does, and
# so does TLS 1.3, for a certificate.
REFUSAL_S = 0.5


class Closed(ConnectionResetError):
    """The server ended the connection in good order."""


@dataclass(frozen=True)
class Endpoint:
    scheme: str
    host: str
    port: int
    path: str
    settings: Settings

    def __str__(self) -> str:
        return f"{self.scheme}://{self.host}:{self.port}"

    @classmethod
    def of(cls, setting: str, url: str, settings: Settings) -> Endpoint:
        """No message repeats the address, for it may hold a password."""
        ports = PORTS[setting]
        form = f"{setting} must be like {' or '.join(f'{scheme}://HOST' for scheme in ports)}"
        if "@" in url:
            raise PirdError(
                f"{setting} must hold no credentials; use a certificate, or mqtt_password_file"
            )
        try:
            parts = urlsplit(url)
            host, port = (parts.hostname or "").encode("idna").decode(), parts.port
        except ValueError:
            raise PirdError(f"{form}, with an optional :PORT") from None
        path = parts.path.strip("/")
        if (
            parts.scheme not in ports
            or not host
            or set(url) & set("?#+ ")
            or (path and setting != "mqtt")
        ):
            raise PirdError(f"{form}, with an optional :PORT")
        if settings.tls_key and not settings.tls_cert:
            raise PirdError("tls_key goes with a certificate; give tls_cert too")
        return cls(parts.scheme, host, port or ports[parts.scheme], path, settings)

    def tls(self) -> ssl.SSLContext | None:
        """Read for each connection: a renewed certificate needs no restart, and a lost one does
        not keep the gateway from detecting.
        """
        return tls.context(self.settings) if self.scheme in WITH_TLS else None

    def connect(self) -> socket.socket:
        if self.scheme == "udp":
            family, kind, _, _, address = socket.getaddrinfo(
                self.host, self.port, type=socket.SOCK_DGRAM
            )[0]
            datagrams = socket.socket(family, kind)
            try:
                datagrams.connect(address)
            except OSError:
                datagrams.close()
                raise
            return datagrams
        context = self.tls()
        stream = socket.create_connection((self.host, self.port), TIMEOUT_S)
        try:
            stream.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            if context:
                with tls.explained():
                    stream = context.wrap_socket(stream, server_hostname=self.host)
            check_open(stream, REFUSAL_S)
        except OSError:
            stream.close()
            raise
        return stream


def check_open(stream: socket.socket, wait_s: float = 0.0) -> None:
    """For a server that never speaks. A write to one that has left would still seem to succeed."""
    stream.settimeout(wait_s)
    try:
        # Beneath TLS first, which would answer the end with an alert, and so provoke a reset.
        if not (socket.socket.recv(stream, 1, socket.MSG_PEEK) and stream.recv(1024)):
            raise Closed("the server closed the connection")
    except (TimeoutError, BlockingIOError, ssl.SSLWantReadError):
        pass
    finally:
        stream.settimeout(TIMEOUT_S)


def read_all(stream: socket.socket, error: OSError) -> bool:
    """Whether a server that has left took all that was sent. Otherwise it resets the connection."""
    if not isinstance(error, Closed | ssl.SSLEOFError):
        return False
    time.sleep(REFUSAL_S)  # for what crossed its goodbye
    return not stream.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
