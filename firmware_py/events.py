"""Events: one JSON object per line, in ASCII."""

from __future__ import annotations

import json
import re
import zlib
from typing import Any

from firmware_py.frames import US

Event = dict[str, Any]

ALERT, ANOMALY = "alert", "anomaly"  # the grades of an incident, and the events that announce them
MAX_LINE_BYTES = 8192  # that a reader takes

_SEAL = re.compile(rb'(.*),"crc":"([0-9a-f]{8})"\}', re.DOTALL)


def event(kind: str, t_us: int, **fields: Any) -> Event:
    return {"event": kind, "t": t_us / US, **fields}


def notice(t_us: int, reason: str, detail: str, **fields: Any) -> Event:
    return event("notice", t_us, reason=reason, detail=detail, **fields)


def urgency_kind(fields: Event) -> str:
    """The event's kind. The `escalate` and `clear` of an anomaly are no more urgent than it is."""
    return ANOMALY if fields.get("grade") == ANOMALY else str(fields["event"])


class Encoder:
    """Numbers events and writes them as lines. With a run identifier, each line gets a CRC too."""

    def __init__(self, run: str | None = None) -> None:
        self.run = run
        self.seq = 0

    def line(self, fields: Event) -> bytes:
        self.seq += 1
        numbered = {"event": fields["event"], "seq": self.seq, **fields}
        if self.run is None:
            return _dumps(numbered) + b"\n"
        body = _dumps({**numbered, "run": self.run})[:-1]
        return b'%b,"crc":"%08x"}\n' % (body, zlib.crc32(body))


def decode(line: bytes) -> Event | None:
    """The event that ends a line from the wire, or None unless its CRC holds."""
    start = line.rfind(b'{"event":')  # noise, or a line cut short, may precede it
    sealed = _SEAL.fullmatch(line[max(start, 0) :].rstrip())
    if not sealed or zlib.crc32(sealed[1]) != int(sealed[2], 16):
        return None
    try:
        fields = json.loads(sealed[0].decode("ascii"))
    except (ValueError, RecursionError):
        return None
    required = {"event": str, "seq": int, "t": float, "run": str}
    valid = all(isinstance(fields.get(name), kind) for name, kind in required.items())
    return fields if valid else None


def _dumps(fields: Event) -> bytes:
    return json.dumps(fields, separators=(",", ":"), allow_nan=False).encode("ascii")
