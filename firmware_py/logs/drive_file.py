"""A drive that a gateway recorded: a candump log in gzip members of a few seconds each.

After each member comes a seal, an empty member whose name says how the drive stands so far. So any
gzip reader gets a plain log, a power cut spoils one member at most, and the file's end tells all.
"""

from __future__ import annotations

import gzip
import io
import os
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

LEVEL = 4  # higher ones take twice the time for a tenth less room
TAIL_BYTES = 1 << 20  # more than a member of a saturated bus, so a seal lies within it
MAX_MEMBER_BYTES = 64 << 20  # unpacked; seconds of eight saturated buses are a tenth of this

_HEAD, _EMPTY = b"\x1f\x8b\x08\x08\0\0\0\0\0\xff", b"\0\x03\0" + bytes(8)  # RFC 1952
_SEAL = re.compile(rb"%bpird (\d{9}) ([01]) ([01])%b" % (re.escape(_HEAD), re.escape(_EMPTY)))


class Seal(NamedTuple):
    seconds: int = 0  # for which a bus was awake
    woke: bool = False  # the gateway was listening to a sleeping bus before the first frame
    slept: bool = False  # and after the last


def sealed(lines: bytes, seal: Seal) -> bytes:
    packed = gzip.compress(lines, LEVEL, mtime=0) if lines else b""
    return b"%b%bpird %09d %d %d%b" % (packed, _HEAD, *seal, _EMPTY)


def seal_of(path: Path) -> Seal | None:
    """The last one; None for any other file."""
    with path.open("rb") as file:
        if file.read(2) != _HEAD[:2]:
            return None
        file.seek(max(os.fstat(file.fileno()).st_size - TAIL_BYTES, 0))
        found = _SEAL.findall(file.read())
    return Seal(int(found[-1][0]), found[-1][1] == b"1", found[-1][2] == b"1") if found else None


def members(content: bytes) -> Iterator[tuple[bytes, bytes | None]]:
    """Each with its seal, and its lines; None for those if it is damaged. What follows the last
    seal was being written, and is left out.
    """
    start = 0
    for seal in _SEAL.finditer(content):
        part, start = content[start : seal.end()], seal.end()
        try:
            lines = gzip.GzipFile(fileobj=io.BytesIO(part)).read(MAX_MEMBER_BYTES + 1)
        except (OSError, EOFError, zlib.error):
            yield part, None
        else:
            yield part, lines if len(lines) <= MAX_MEMBER_BYTES else None


def intact(content: bytes) -> tuple[bytes, int]:
    """The members that are whole, and how many are damaged."""
    parts = [part if lines is not None else b"" for part, lines in members(content)]
    return b"".join(parts), parts.count(b"")
