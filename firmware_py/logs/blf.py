"""Vector's BLF, through python-can, after a walk over its objects: on a bad size, it never ends."""

from __future__ import annotations

import io
import logging
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from firmware_py.logs.library import binary_rows
from firmware_py.logs.source import Chunk, open_bytes
from firmware_py.logs.text import chunks

if TYPE_CHECKING:
    import can

logger = logging.getLogger(__name__)

MAGIC = (b"LOGG",)
MAX_OBJECT_BYTES = 16 << 20  # Vector's own containers hold 128 kB
CONTAINER, STORED, DEFLATED = 10, 0, 2

_OBJECT = struct.Struct("<4sHHLL")  # LOBJ, header size, header version, size, type
_CONTAINER = struct.Struct("<H6xL4x")  # method, size unpacked


def read(path: Path, start: int) -> Iterator[Chunk]:
    return chunks(binary_rows(path, lambda: _messages(path), first_bus=1))


def _messages(path: Path) -> Iterator[can.Message]:
    import can

    with open_bytes(path) as file:
        cut = not _is_whole(file)
    if cut:
        logger.warning("%s: the file is cut short; using what is there", path)
    with open_bytes(path) as file:
        try:
            yield from can.BLFReader(cast(Any, file))
        except struct.error:
            if not cut:
                raise


def _is_whole(file: io.BufferedIOBase) -> bool:
    """Raise ValueError for a size that cannot be right."""
    (header_size,) = struct.unpack("<4xL", file.read(8))
    if not 72 <= header_size <= 4096 or len(file.read(header_size - 8)) < header_size - 8:
        raise ValueError("the file header is wrong")
    rest = b""
    while header := file.read(_OBJECT.size):
        if len(header) < _OBJECT.size:
            return False
        size, kind = _size_and_type(header, 0)
        body = file.read(size - _OBJECT.size)
        file.read(size % 4)
        if kind == CONTAINER and len(body) >= _CONTAINER.size:
            rest = _walk(rest + _unpacked(body))
        if len(body) < size - _OBJECT.size:
            return False
    return b"LOBJ" not in rest


def _size_and_type(data: bytes, at: int) -> tuple[int, int]:
    signature, _, _, size, kind = _OBJECT.unpack_from(data, at)
    if signature != b"LOBJ" or not _OBJECT.size <= size <= MAX_OBJECT_BYTES:
        raise ValueError("an object has no signature, or an impossible size")
    return size, kind


def _unpacked(body: bytes) -> bytes:
    method, content = _CONTAINER.unpack_from(body)[0], body[_CONTAINER.size :]
    if method == DEFLATED:
        content = zlib.decompressobj().decompress(content, MAX_OBJECT_BYTES + 1)
    if method not in (STORED, DEFLATED) or len(content) > MAX_OBJECT_BYTES:
        raise ValueError("a container is too large, or packed in an unknown way")
    return content


def _walk(data: bytes) -> bytes:
    """Step over the whole objects, and return the start of one that continues further on."""
    at = 0
    while len(data) - at >= _OBJECT.size + 4:
        start = max(data.find(b"LOBJ", at, at + 8), at)  # after up to 4 bytes of padding
        size, _ = _size_and_type(data, start)
        if start + size > len(data):
            break
        at = start + size
    return data[at:]
