"""What a diagnostic request means, in whichever dialects its bytes and its answer fit."""

from __future__ import annotations

import functools
from typing import NamedTuple

from firmware_py.can.dialects import ANY as ANY
from firmware_py.can.dialects import DIALECTS, RESET, ROUTINE, SILENCE
from firmware_py.can.dialects import XCP as XCP
from firmware_py.can.dialects import Harm as Harm
from firmware_py.can.dialects import Service as Service

POSITIVE, NEGATIVE = 0x40, 0x7F  # added to the service in an answer; and the service of a refusal
NO_ANSWER_WANTED = 0x80  # in a sub-function
OBD_CONTROL, SESSION, SECURITY_ACCESS, IO_CONTROL, TRANSFER = 0x08, 0x10, 0x27, 0x2F, 0x36
XCP_CONNECT, XCP_UNLOCK = XCP | 0xFF, XCP | 0xF7
LAST_OBD_MODE = 0x0A

AGREED, PENDING = 0x00, 0x78  # in place of a refusal's code; and the code for "wait"
UNKNOWN_SERVICE, UNKNOWN_FUNCTION, OUT_OF_RANGE = 0x11, 0x12, 0x31
REFUSALS = {
    UNKNOWN_SERVICE: "no such service",
    UNKNOWN_FUNCTION: "no such sub-function",
    0x13: "wrong length",
    0x21: "busy",
    0x22: "conditions not correct",
    0x24: "out of sequence",
    OUT_OF_RANGE: "out of range",
    0x33: "access denied",
    0x35: "wrong key",
    0x36: "too many tries",
    0x37: "delay not over",
    0x7E: "not in this session",
    0x7F: "not in this session",
    0x83: "engine running",
    0x88: "vehicle too fast",
}
SEVERITIES = ("low", "medium", "high")
DECIDING_BYTES = 4  # of a request: no dialect looks further
MAKERS = "a maker's own"

# Each as the first dialect that has it knows it.
SERVICES = {n: own for table in reversed(DIALECTS.values()) for n, own in table.items()}
_MAKERS_FORMS = {  # and the sub-functions that are harmless
    0x11: (RESET, (b"\x05",)),
    0x28: (SILENCE, (b"\x00", b"\x05")),
    0x31: (ROUTINE, (b"\x03",)),
}


class Reading(NamedTuple):
    """A request, as one dialect understands it."""

    dialect: str
    service: Service
    harm: Harm | None
    words: str  # what it does there; empty if the dialect has no word for it
    is_mute: bool  # an ECU that agrees does not say so

    @property
    def gravity(self) -> int:
        return SEVERITIES.index(self.harm.severity) + 1 if self.harm else 0


def readings(service: int, head: bytes, size: int) -> tuple[Reading, ...]:
    """Of the dialects that have such a request at this length, the gravest first."""
    return _readings(service, head[:DECIDING_BYTES], size)


@functools.lru_cache(1024)
def _readings(number: int, head: bytes, size: int) -> tuple[Reading, ...]:
    found = [
        reading
        for dialect, table in DIALECTS.items()
        if number in table and table[number].fits(size)
        if (reading := _read(dialect, table[number], head, size))
    ]
    return tuple(sorted(found, key=lambda reading: -reading.gravity))


def _read(dialect: str, service: Service, head: bytes, size: int) -> Reading | None:
    first = head[1] if len(head) > 1 else -1
    function = first & ~NO_ANSWER_WANTED if service.has_function else first
    harm = service.harm.get(function) if isinstance(service.harm, dict) else service.harm
    if service.harmless and not (harm or function in service.harmless):
        return None
    place, values, most = service.unless
    if place < len(head) and head[place] in values and size <= most:
        harm = None
    is_mute = (service.has_function and first >= NO_ANSWER_WANTED) or function in service.unanswered
    words = harm.words if harm else service.harmless.get(function, "")
    return Reading(dialect, service, harm, words, is_mute)


def after_agreement(found: tuple[Reading, ...], is_bare: bool) -> tuple[Reading, ...]:
    """Those that the form of an ECU's agreement leaves."""
    return tuple(own for own in found if own.service.bare_answer == is_bare) or found


def subject(service: int, head: bytes) -> bytes:
    """What a request acts on, from its first bytes or from those of the answer that agrees."""
    known = SERVICES.get(service)
    part = head[1 : 1 + known.subject] if known else b""
    if known and known.has_function and part:
        return bytes([part[0] & ~NO_ANSWER_WANTED]) + part[1:]
    return part


def harm_of(service: int, head: bytes, size: int | None = None) -> Harm | None:
    """The gravest. None for a request that only reads, or restores the ordinary state. `size` is
    that of the whole request, if `head` is only its start.
    """
    size = len(head) if size is None else size
    if found := readings(service, head, size):
        return found[0].harm
    # No dialect has it at this length, but an ECU may not mind.
    reading = _read("", SERVICES[service], head, size) if service in SERVICES else None
    return reading.harm if reading else None


def makers_harm(service: int, head: bytes) -> Harm | None:
    """Of a form that no dialect defines, which only an ECU's agreement shows to be a request."""
    harm, harmless = _MAKERS_FORMS.get(service, (None, ()))
    return None if subject(service, head)[:1] in harmless else harm


def answered_service(head: bytes) -> tuple[int, int] | None:
    """The service and the code, if the message is an answer."""
    if head[0] == NEGATIVE:
        return (head[1], head[2] or NEGATIVE) if len(head) == 3 else None
    return (head[0] - POSITIVE, AGREED) if head[0] & POSITIVE else None


def service_name(service: int, known: Service | None = None) -> str:
    """As in `service 0x11 ECUReset`."""
    kind = "XCP command" if service & XCP else "service"
    known = known or SERVICES.get(service)
    return f"{kind} 0x{service & 0xFF:02X}" + (f" {known.name}" if known else "")
