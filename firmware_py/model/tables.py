"""The flat table: a 32-byte header, then rows of one packed little-endian struct."""

from __future__ import annotations

import struct
import zlib
from typing import Any

import numpy as np

from firmware_py.errors import BundleError
from firmware_py.frames import Array

Layout = np.dtype[Any]

MAGIC = b"PIRD"
VERSION = 1
_HEADER = struct.Struct("<4sI12sIII")  # magic, version, name, rows, row size, CRC-32 of the rows


def pack(name: str, rows: Array) -> bytes:
    body = rows.tobytes()
    header = _HEADER.pack(MAGIC, VERSION, name.encode(), len(rows), rows.itemsize, zlib.crc32(body))
    return header + body


def unpack(name: str, layout: Layout, content: bytes) -> Array:
    if len(content) < _HEADER.size or not content.startswith(MAGIC):
        raise BundleError(f"{name}.bin is not a table")
    _, version, stored_name, rows, row_size, checksum = _HEADER.unpack_from(content)
    body = content[_HEADER.size :]
    if version != VERSION:
        raise BundleError(f"{name}.bin has table version {version}, not {VERSION}")
    if stored_name.rstrip(b"\0") != name.encode() or row_size != layout.itemsize:
        raise BundleError(f"{name}.bin holds another kind of table")
    if len(body) != rows * row_size or zlib.crc32(body) != checksum:
        raise BundleError(f"{name}.bin fails its checksum")
    return np.frombuffer(body, layout)
