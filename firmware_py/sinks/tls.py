"""TLS for the back ends: the user's certificates, and the remedy for one that is rejected."""

from __future__ import annotations

import ssl
from collections.abc import Iterator
from contextlib import contextmanager

from firmware_py.config.settings import Settings
from firmware_py.sinks.health import Misconfigured

_STRICT = "Python 3.13 and later verify strictly"
_RECIPE = "as under Certificates in docs/fleet.md"
# By the codes in OpenSSL's x509_vfy.h.
REMEDIES = {
    (9, 10): "check the date on this board, and the certificate's own dates",
    (18, 19, 20, 21): "give the CA that signed the server's certificate as tls_ca",
    (62, 64): "the server's certificate needs this address in its subjectAltName",
    (79, 89, 92): f"{_STRICT}: issue the CA's certificate again, with the same key, "
    f"keyUsage=keyCertSign and a critical basicConstraints, {_RECIPE}",
    (85, 86): f"{_STRICT}: issue the certificates again with key identifiers, {_RECIPE}",
}


def context(settings: Settings) -> ssl.SSLContext:
    try:
        made = ssl.create_default_context(cafile=settings.tls_ca)
    except OSError as error:
        raise Misconfigured(
            f"{settings.tls_ca} cannot be used ({error}); give certificates in PEM"
        ) from error
    try:
        if settings.tls_cert:  # with a password, OpenSSL does not ask the terminal for one
            made.load_cert_chain(settings.tls_cert, settings.tls_key, password="")
    except OSError as error:
        raise Misconfigured(
            f"{settings.tls_cert} and its key cannot be used ({error}); give a pair in PEM, "
            "without a passphrase, that this user may read"
        ) from error
    return made


@contextmanager
def explained() -> Iterator[None]:
    """Around a handshake."""
    try:
        yield
    except ssl.SSLCertVerificationError as error:
        remedies = [text for codes, text in REMEDIES.items() if error.verify_code in codes]
        cause = f"certificate verify failed: {error.verify_message.rstrip('.')}"
        raise Misconfigured("; ".join([cause, *remedies])) from error
