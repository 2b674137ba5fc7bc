"""ASAM MDF 4 with CAN bus logging, through python-can and the optional asammdf."""

from __future__ import annotations

import importlib.util
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from firmware_py.errors import LogError
from firmware_py.host.disk import scratch_folder
from firmware_py.logs.library import binary_rows
from firmware_py.logs.source import Chunk, open_bytes
from firmware_py.logs.text import chunks

if TYPE_CHECKING:
    import can

MAGIC = (b"MDF     ", b"UnFinMF ")


def read(path: Path, start: int) -> Iterator[Chunk]:
    if importlib.util.find_spec("asammdf") is None:
        raise LogError(
            f"{path} is an MF4 file, which needs the [mf4] extra: run `pip install '.[mf4]'` in "
            "the pird-gateway source folder"
        )
    return chunks(binary_rows(path, lambda: _messages(path), first_bus=0))


def _messages(path: Path) -> Iterator[can.Message]:
    import can

    # asammdf goes by a file's suffix, and needs to seek, so it gets a plain copy.
    with scratch_folder() as scratch:
        copy = scratch / "log.mf4"
        with open_bytes(path) as packed, copy.open("wb") as plain:
            shutil.copyfileobj(packed, plain)
        with can.MF4Reader(copy) as reader:
            yield from reader
