"""A message as the outbox stores it, and the check that it is still the same."""

from __future__ import annotations

import json
import re
import zlib
from typing import NamedTuple

SEAL_BYTES = 32

_AS_WHITE_SPACE = bytes.maketrans(b"01", b" \t")
_NOT_IN_A_TOPIC = re.compile(r"[+#\x00-\x1f\x7f-\x9f]")


class Stored(NamedTuple):
    number: int
    topic: str
    payload: bytes


def sealed(topic: str, payload: bytes) -> bytes:
    """The payload, then a CRC-32 of both as spaces and tabs. After a rollback, a release that
    knows no seal can use the same table, and what it publishes is still JSON.
    """
    return payload + _seal(topic.encode(), payload)


def checked(number: int, topic: bytes | None, content: bytes | None) -> Stored | None:
    """None if it is damaged."""
    if not topic or not content:
        return None
    payload = content[:-SEAL_BYTES]
    if content[-SEAL_BYTES:] == _seal(topic, payload):
        return Stored(number, topic.decode(), payload)
    return Stored(number, topic.decode(), content) if _is_plausible(topic, content) else None


def _seal(topic: bytes, payload: bytes) -> bytes:
    return f"{zlib.crc32(payload, zlib.crc32(topic)):032b}".encode().translate(_AS_WHITE_SPACE)


def _is_plausible(topic: bytes, payload: bytes) -> bool:
    """A row from before the seals can only be checked against itself."""
    try:
        name, record = topic.decode(), json.loads(payload.decode("ascii"))
        if not payload.endswith(b"}") or _NOT_IN_A_TOPIC.search(name):
            return False
        own = record.get("unmapped", record)  # OCSF has the event there
        return "key" not in own or (
            own["key"] == f"{own['vehicle']}/{own['run']}/{own['seq']}"
            and name.endswith(f"/{topic_level(own['vehicle'])}/{own['event']}")
        )
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return False


def topic_level(vehicle: str) -> str:
    return re.sub(r"[^\w.-]", "_", vehicle)
