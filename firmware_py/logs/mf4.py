"""ASAM MDF 4 with CAN bus logging, through the optional asammdf."""

from __future__ import annotations

import heapq
import importlib.util
import shutil
from collections.abc import Iterator
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

from firmware_py import frames
from firmware_py.errors import LogError
from firmware_py.host.disk import scratch_folder
from firmware_py.logs.library import guarded
from firmware_py.logs.source import Chunk, open_bytes
from firmware_py.logs.text import CHUNK_ROWS, MAX_SECONDS, Row, chunks

MAGIC = (b"MDF     ", b"UnFinMF ")
KINDS = {"CAN_DataFrame": 0, "CAN_RemoteFrame": frames.REMOTE, "CAN_ErrorFrame": frames.ERROR}
NUMBERS = ("BusChannel", "ID", "IDE", "DataLength", "EDL", "BRS", "ESI")


def read(path: Path, start: int) -> Iterator[Chunk]:
    if importlib.util.find_spec("asammdf") is None:
        raise LogError(
            f"{path} is an MF4 file, which needs the [mf4] extra: run `pip install '.[mf4]'` in "
            "the pird-gateway source folder"
        )
    return chunks(guarded(path, _rows(path)))


def _rows(path: Path) -> Iterator[Row]:
    from asammdf import MDF

    # asammdf goes by a file's suffix, and needs to seek, so it gets a plain copy.
    with scratch_folder() as scratch:
        copy = scratch / "log.mf4"
        with open_bytes(path) as packed, copy.open("wb") as plain:
            shutil.copyfileobj(packed, plain)
        file: Any
        with MDF(copy) as file:
            groups = [
                _group(file, number, channel.name)
                for number, group in enumerate(file.groups)
                for channel in group.channels
                if channel.name in KINDS
            ]
            yield from heapq.merge(*groups, key=attrgetter("t_us"))


def _group(file: Any, number: int, kind: str) -> Iterator[Row]:
    start_s = file.header.start_time.timestamp()
    # A CANedge has conversions that give the bus and IDE as constants, and the length from the DLC.
    converted = {
        name: index
        for index, channel in enumerate(file.groups[number].channels)
        if (name := channel.name.rpartition(".")[2]) in NUMBERS and channel.conversion
    }
    for offset in range(0, file.groups[number].channel_group.cycles_nr, CHUNK_ROWS):
        part = {"record_offset": offset, "record_count": CHUNK_ROWS}
        signal = file.get(kind, number, raw=True, **part)
        if not len(signal):
            return
        fields = {
            name.rpartition(".")[2]: signal.samples[name] for name in signal.samples.dtype.names
        }
        for name, index in converted.items():
            values = file.get(group=number, index=index, **part).samples
            if values.dtype.kind in "iuf":  # and not words for the values
                fields[name] = values
        yield from _records(start_s + signal.timestamps, fields, KINDS[kind])


def _records(times_s: frames.Array, fields: dict[str, frames.Array], kind: int) -> Iterator[Row]:
    if not (np.abs(times_s) < MAX_SECONDS).all():
        raise ValueError("a time is impossible")
    zeros = np.zeros(len(times_s), int)
    if "DataLength" not in fields:
        most = np.where(fields.get("EDL", zeros), frames.FD_BYTES, frames.CLASSIC_BYTES)
        by_dlc = np.take(frames.FD_LENGTHS, fields.get("DLC", zeros).astype(int))
        fields["DataLength"] = np.minimum(by_dlc, most)
    columns = [np.rint(fields.get(name, zeros) * 1.0).astype(int).tolist() for name in NUMBERS]
    for row, (bus, number, extended, length, fd, brs, esi) in enumerate(zip(*columns, strict=True)):
        # Some writers mark a 29-bit ID in its top bit, and some keep the data as one integer.
        can_id = frames.make_id(number & frames.ID_MASK, bool(extended or number & frames.EXTENDED))
        data = b"" if kind else fields["DataBytes"][row].tobytes()[:length]
        if not kind and not len(data) == length <= frames.FD_BYTES:
            raise ValueError(f"{len(data)} data bytes where the length is {length}")
        flags = frames.FD | frames.BIT_RATE_SWITCH * bool(brs) | frames.ERROR_PASSIVE * bool(esi)
        can_id = frames.ERROR if kind == frames.ERROR else can_id | kind
        yield Row(str(bus), round(times_s[row] * frames.US), can_id, data, flags if fd else 0)
