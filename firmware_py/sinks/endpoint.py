"""A back end's address, and a connection to it, with TLS where the address asks for that."""

from __future__ import annotations

import socket
import ssl
from dataclasses import dataclass
from urllib.parse import urlsplit

from firmware_py.config.settings import Settings
from firmware_py.errors import PirdError

PORTS = {"mqtt": {"mqtt": 1883, "mqtts": 8883}, "syslog": {"udp": 514, "tcp": 514, "tls": 6514}}
WITH_TLS = ("mqtts", "tls")
TIMEOUT_S = 10.0
# In TLS 1.3, a server refuses a client's certificate only after the handshake is over.
REFUSAL_S = 0.5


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
        return _context(self.settings) if self.scheme in WITH_TLS else None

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
        tls = self.tls()
        stream = socket.create_connection((self.host, self.port), TIMEOUT_S)
        try:
            stream.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            if tls:
                stream = tls.wrap_socket(stream, server_hostname=self.host)
                check_open(stream, REFUSAL_S)
        except OSError:
            stream.close()
            raise
        return stream


def check_open(stream: socket.socket, wait_s: float = 0.0) -> None:
    """For a server that never speaks. A write to one that has left would still seem to succeed."""
    stream.settimeout(wait_s)
    try:
        if not stream.recv(1024):
            raise ConnectionResetError("the server closed the connection")
    except (TimeoutError, BlockingIOError, ssl.SSLWantReadError):
        pass
    finally:
        stream.settimeout(TIMEOUT_S)


def _context(settings: Settings) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=settings.tls_ca)
    except OSError as error:
        raise OSError(
            f"{settings.tls_ca} cannot be used ({error}); give certificates in PEM"
        ) from error
    try:
        if settings.tls_cert:  # with a password, OpenSSL does not ask the terminal for one
            context.load_cert_chain(settings.tls_cert, settings.tls_key, password="")
    except OSError as error:
        raise OSError(
            f"{settings.tls_cert} and its key cannot be used ({error}); give a pair in PEM, "
            "without a passphrase, that this user may read"
        ) from error
    return context
