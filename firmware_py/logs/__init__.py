"""Captures on disk, streamed as frame batches. One module per format."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from pathlib import Path

from firmware_py.errors import LogError
from firmware_py.frames import FrameBatch
from firmware_py.logs import candump
from firmware_py.logs.source import Chunk

__all__ = ["Chunk", "find_logs", "load_log", "read_bus", "read_chunks", "read_log"]


def read_chunks(path: Path) -> Iterator[Chunk]:
    """Every frame of every bus in the file."""
    if not path.is_file():
        raise LogError(f"{path}: no such file; give the path of a CAN log")
    return candump.read(path)


def read_bus(path: Path, channel: str | None = None) -> Iterator[Chunk]:
    """The chunks of one bus. A file with several needs `channel`, and an empty one is an error."""
    buses: dict[str, None] = {}
    for chunk in read_chunks(path):
        buses[chunk.bus] = None
        if chunk.bus == channel or (channel is None and len(buses) == 1):
            yield chunk
    listed = ", ".join(sorted(buses))
    if not buses:
        raise LogError(f"{path} holds no frames; record again while the bus is awake")
    if channel is None and len(buses) > 1:
        raise LogError(f"{path} holds several buses ({listed}); choose one with --channel")
    if channel is not None and channel not in buses:
        raise LogError(f"{path} has no bus {channel!r}; --channel can be: {listed}")


def read_log(path: Path, channel: str | None = None) -> Iterator[FrameBatch]:
    """The frames of one bus, in batches of bounded size."""
    return (chunk.frames for chunk in read_bus(path, channel))


def load_log(path: Path, channel: str | None = None) -> FrameBatch:
    """The frames of one bus, all at once."""
    return FrameBatch.concatenate(read_log(path, channel))


def find_logs(paths: Iterable[Path]) -> list[Path]:
    """The files named, and the logs directly inside the folders named, each once."""
    found: dict[Path, Path] = {}
    for path in paths:
        logs = [path]
        if path.is_dir():
            logs = sorted(p for p in path.iterdir() if p.name.endswith((".log", ".log.gz")))
            if not logs:
                raise LogError(f"{path} holds no CAN log; name the files, or another folder")
        for log in logs:
            found.setdefault(log.resolve(), log)
    return list(found.values())
