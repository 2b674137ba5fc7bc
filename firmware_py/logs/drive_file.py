"""A drive that a gateway recorded: a candump log in gzip members of a few seconds each.

After each member comes a seal, an empty member whose name says how the drive stands so far. So any
gzip reader gets a plain log, a power cut spoils one member at most, and the file's end tells all.
"""

from __future__ import annotations

import gzip
import os
import re
import zlib
from pathlib import Path
from typing import NamedTuple

LEVEL = 4  # higher ones take twice the time for a tenth less room
TAIL_BYTES = 1 << 20  # more than a member of a saturated bus, so a seal lies within it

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


def intact(content: bytes) -> tuple[bytes, int]:
    """Without a member that was being written, or those that are damaged, which are counted."""
    kept, start, damaged = [], 0, 0
    for seal in _SEAL.finditer(content):
        part, start = content[start : seal.end()], seal.end()
        try:
            gzip.decompress(part)
            kept.append(part)
        except (OSError, EOFError, zlib.error):
            damaged += 1
    return b"".join(kept), damaged
