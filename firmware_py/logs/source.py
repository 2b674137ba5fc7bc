"""A log file as a stream of bytes or of whole lines, whatever it is compressed with."""

from __future__ import annotations

import gzip
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, cast

from firmware_py.errors import LogError
from firmware_py.frames import Array, FrameBatch

BLOCK_BYTES = 1 << 18  # about 5,000 frames: enough to vectorize, small enough for the cache
MAX_LINE_BYTES = 4096


@dataclass(frozen=True)
class Chunk:
    """What every reader yields: consecutive frames of one bus."""

    bus: str
    frames: FrameBatch
    labels: Array | None = None  # (frames,) bool, True for an attack, if the format has labels


@dataclass(frozen=True)
class Block:
    """Whole lines, each ending in a newline unless the file was cut off."""

    first_line: int
    text: bytes


def open_bytes(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        compressed = file.read(2) == b"\x1f\x8b"
    return cast(IO[bytes], gzip.open(path)) if compressed else path.open("rb")


def blocks(path: Path) -> Iterator[Block]:
    line, rest = 1, b""
    with open_bytes(path) as file:
        while True:
            try:
                fresh = file.read(BLOCK_BYTES)
            except (EOFError, zlib.error, gzip.BadGzipFile) as error:
                raise LogError(f"{path}: damaged gzip data ({error}); copy it again") from error
            if not fresh:
                break
            text, newline, rest = (rest + fresh).rpartition(b"\n")
            if newline:
                yield Block(line, text + newline)
                line += text.count(b"\n") + 1
            if len(rest) > MAX_LINE_BYTES:
                raise LogError(f"{path}:{line}: longer than {MAX_LINE_BYTES} bytes; not a CAN log")
    if rest:
        yield Block(line, rest)
