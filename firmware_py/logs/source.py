"""A log file as a stream of bytes or of whole lines, however it is compressed or encoded."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import logging
import lzma
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, cast

from firmware_py.config.text import wide_encoding
from firmware_py.errors import LogError
from firmware_py.frames import Array, FrameBatch
from firmware_py.host import progress
from firmware_py.logs.drive_file import members, seal_of

logger = logging.getLogger(__name__)

BLOCK_BYTES = 1 << 18  # about 5,000 frames: enough to vectorize, small enough for the cache
MAX_LINE_BYTES = 4096
MAX_BYTES_WITHOUT_FRAMES, MAX_LINES_WITHOUT_FRAMES = 16 << 20, 200_000
COMMENT_MARKS = ("#", "//", ";")


@dataclass(frozen=True)
class Chunk:
    """What every reader yields: consecutive frames of one bus."""

    bus: str
    frames: FrameBatch
    labels: Array | None = None  # (frames,) bool, True for an attack, if the format has labels


class Block(NamedTuple):
    """Whole lines that end in a newline; or the file's last line alone, if it has none."""

    first_line: int
    text: bytes


class _ReportingFile(io.FileIO):
    """Reports how much of it has been read."""

    def __init__(self, path: Path) -> None:
        super().__init__(str(path))
        self._read, self._size = 0, os.fstat(self.fileno()).st_size

    def readinto(self, buffer: Any) -> int | None:
        count = super().readinto(buffer)
        self._read += count or 0
        progress.report(self._read / max(self._size, 1))
        return count


@contextmanager
def open_bytes(path: Path) -> Iterator[io.BufferedIOBase]:
    """Unpack gzip, bzip2, xz, or a zip archive of one file."""
    with ExitStack() as stack:
        file = stack.enter_context(io.BufferedReader(_ReportingFile(path)))
        magic = file.peek(6)
        try:
            if magic.startswith(b"\x1f\x8b"):
                yield stack.enter_context(gzip.GzipFile(fileobj=file))
            elif magic.startswith(b"BZh"):
                yield stack.enter_context(bz2.BZ2File(file))
            elif magic.startswith(b"\xfd7zXZ\0"):
                yield stack.enter_context(lzma.LZMAFile(file))
            elif magic.startswith(b"PK\3\4"):
                archive = stack.enter_context(zipfile.ZipFile(file))
                yield cast(io.BufferedIOBase, stack.enter_context(_only_member(path, archive)))
            else:
                yield file
        except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            raise LogError(f"{path} is damaged ({error}); copy it again") from error


def _only_member(path: Path, archive: zipfile.ZipFile) -> zipfile.ZipExtFile:
    names = [n for n in archive.namelist() if not n.endswith("/") and not n.startswith("__MACOSX")]
    if len(names) != 1 or "[Content_Types].xml" in names:
        raise LogError(f"{path} is an archive of {len(names)} files; unpack it, or save it as CSV")
    try:
        return cast(zipfile.ZipExtFile, archive.open(names[0]))
    except (RuntimeError, NotImplementedError) as error:
        raise LogError(f"{path} cannot be unpacked ({error}); unpack it first") from error


def blocks(path: Path) -> Iterator[Block]:
    """The text as UTF-8 with Unix line ends."""
    line, rest = 1, b""
    for fresh in _unix_text(path):
        text, newline, rest = (rest + fresh).rpartition(b"\n")
        if newline:
            yield Block(line, text + newline)
            line += text.count(b"\n") + 1
        if len(rest.rstrip(b"\0")) > MAX_LINE_BYTES or len(rest) > MAX_BYTES_WITHOUT_FRAMES:
            raise too_long(path, line)
    # A power cut leaves zeros in a file's last block, and DOS an end-of-file mark.
    if rest := rest.rstrip(b"\0\x1a"):
        yield Block(line, rest)


def too_long(path: Path, line: int) -> LogError:
    return LogError(f"{path}:{line}: a line of over {MAX_LINE_BYTES} bytes; give a CAN log")


def warn_cut_short(path: Path, line: int) -> None:
    logger.warning("%s:%d: the last line is cut short; skipped", path, line)


def _unix_text(path: Path) -> Iterator[bytes]:
    decoder, carry = None, b""
    for number, raw in enumerate(_raw_blocks(path)):
        if number == 0:
            raw = raw.removeprefix(codecs.BOM_UTF8)
            encoding = wide_encoding(raw)
            decoder = codecs.getincrementaldecoder(encoding)("replace") if encoding else None
        text = carry + (decoder.decode(raw).encode() if decoder else raw)
        if b"\r" in text:
            whole = text.rstrip(b"\r")  # its newline may be in the next block
            carry = text[len(whole) :][:1]
            text = whole.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        yield text
    if carry:
        yield b"\n"


def _raw_blocks(path: Path) -> Iterator[bytes]:
    return _blocks_of_a_drive(path) if path.is_file() and seal_of(path) else _blocks_of_a_file(path)


def _blocks_of_a_drive(path: Path) -> Iterator[bytes]:
    """A card may damage a gateway's drive anywhere, and each of its members stands alone."""
    damaged = 0
    for _, lines in members(path.read_bytes()):
        damaged += lines is None
        yield from [lines] if lines else ()
    if damaged:
        logger.warning("%s: %d damaged part(s) of a few seconds are left out", path, damaged)


def _blocks_of_a_file(path: Path) -> Iterator[bytes]:
    with open_bytes(path) as file:
        held = b""
        try:
            while part := file.read1(BLOCK_BYTES - len(held)):
                held += part
                if len(held) == BLOCK_BYTES:
                    yield held
                    held = b""
        except EOFError:
            logger.warning("%s: the compressed data ends early; using what is there", path)
        if held:
            yield held
