"""Captures on disk, streamed as frame batches. One module per format."""

from __future__ import annotations

import logging
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from firmware_py.config import reading
from firmware_py.errors import LogError, SeveralBuses
from firmware_py.frames import US, Array, FrameBatch
from firmware_py.host.wildcards import matches, only_match
from firmware_py.logs.candump import bus_name
from firmware_py.logs.formats import detect
from firmware_py.logs.pulled import log_folders, pulled_inside, run_of_clip, run_of_drive
from firmware_py.logs.source import Chunk
from firmware_py.logs.text import MAX_SECONDS
from firmware_py.logs.times import refuse_if_backwards, warn_if_impossible

__all__ = ["Chunk", "detect", "find_logs", "load_log", "read_bus", "read_chunks", "read_log"]

logger = logging.getLogger(__name__)

LABELS_SUFFIX = ".labels.csv"
MAX_BUSES = 64
COARSE_US = 50_000  # timestamps rounder than this hide the schedule of most IDs
# In a folder, these must be logs; any other file is one only if its content says so.
LOG_SUFFIXES = {".log", ".asc", ".blf", ".trc", ".mf4", ".crtd", ".pcap", ".pcapng"}


def read_chunks(path: Path) -> Iterator[Chunk]:
    """Every frame of every bus in the file."""
    path = only_match(path)
    found, buses = detect(path), set()
    unit = reading.current().time_unit or found.unit
    if found.passed_over:
        logger.warning(
            "%s: %d line(s) before line %d look like frames, but not like %s, and are left out",
            *(path, found.passed_over, found.start, found.name),
        )
    for chunk in found.read(path, found.start):
        if unit != found.unit and not found.takes_unit:
            chunk.frames.t_us[:] = _converted(path, chunk.frames.t_us, found.unit, unit)
        if chunk.bus not in buses:
            refuse_if_backwards(path, chunk.frames)
            warn_if_impossible(path, chunk.frames, unit)
        buses.add(chunk.bus)
        if len(buses) > MAX_BUSES:
            raise LogError(f"{path} names more than {MAX_BUSES} buses; give a log of one vehicle")
        yield chunk
    if not buses:
        raise LogError(f"{path} holds no frames; record again while the bus is awake")


def _converted(path: Path, t_us: Array, taken_for: str, unit: str) -> Array:
    more, fewer = reading.UNITS[taken_for], reading.UNITS[unit]
    if int(np.abs(t_us).max()) * more // fewer > MAX_SECONDS * US:
        raise LogError(f"{path} has times too large for that unit; check --time-unit")
    return t_us * (more // fewer) if more > fewer else t_us // (fewer // more)


def read_bus(path: Path, channel: str | None = None) -> Iterator[Chunk]:
    """The chunks of one bus. A file with several needs `channel`."""
    buses: set[str] = set()
    held = None  # one chunk behind, so that buses which start together are refused at once
    for chunk in _named_as(read_chunks(path), [channel]):
        buses.add(chunk.bus)
        if chunk.bus == channel or (channel is None and len(buses) == 1):
            if held:
                yield held
            else:
                _warn_if_coarse(path, chunk.frames)
            held = chunk
    listed = ", ".join(sorted(buses))
    if channel is None and len(buses) > 1:
        raise SeveralBuses(f"{path} holds several buses ({listed}); choose one with --channel")
    if held is None:
        raise LogError(f"{path} has no bus {channel!r}; --channel can be: {listed}")
    yield held


def full_names(buses: Collection[str | None]) -> dict[str, str]:
    """The gateway's own logs cannot hold every name: there, "HS CAN" is HS_CAN."""
    return {bus_name(bus): bus for bus in filter(None, buses) if bus_name(bus) != bus}


def _named_as(chunks: Iterator[Chunk], buses: Collection[str | None]) -> Iterator[Chunk]:
    names = {short: full for short, full in full_names(buses).items() if short not in buses}
    return (replace(c, bus=names[c.bus]) if c.bus in names else c for c in chunks)


def first_frame_us(path: Path) -> int:
    """Of any bus. Labels and reports count from it."""
    firsts: dict[str, int] = {}
    for chunk in read_chunks(path):
        if chunk.bus in firsts:  # the reader has gone on to the next stretch of the file
            break
        firsts[chunk.bus] = int(chunk.frames.t_us[0])
    return min(firsts.values())


def frames_by_bus(path: Path) -> dict[str, int]:
    """How many data frames each bus has."""
    counts: dict[str, int] = {}
    for chunk in read_chunks(path):
        counts[chunk.bus] = counts.get(chunk.bus, 0) + int(chunk.frames.is_data.sum())
    return counts


def chunks_for(path: Path, buses: Collection[str | None], channel: str | None) -> Iterator[Chunk]:
    """The chunks that a bundle with these buses judges. A single bus, None, fits any name."""
    if None in buses or channel is not None:
        yield from read_bus(path, channel)
        return
    seen: set[str] = set()
    for chunk in _named_as(read_chunks(path), buses):
        seen.add(chunk.bus)
        if chunk.bus in buses:
            yield chunk
    others, listed = ", ".join(sorted(seen - set(buses))), ", ".join(map(str, buses))
    if seen.isdisjoint(buses):
        raise LogError(
            f"{path} has the buses {others}, and the bundle {listed}; check that it is this "
            "vehicle's bundle, or name them alike in the logs"
        )
    if others:
        logger.warning("%s: the bundle has no bus %s, which is left out", path, others)


def _warn_if_coarse(path: Path, frames: FrameBatch) -> None:
    steps_us = np.diff(frames.t_us)
    if len(steps_us) > 100 and np.mean(steps_us == 0) > 0.9 and not (steps_us % COARSE_US).any():
        logger.warning("%s: the timestamps are rounded too coarsely for any timing check", path)


def read_log(path: Path, channel: str | None = None) -> Iterator[FrameBatch]:
    """The frames of one bus, in batches of bounded size."""
    return (chunk.frames for chunk in read_bus(path, channel))


def load_log(path: Path, channel: str | None = None) -> FrameBatch:
    """The frames of one bus, all at once."""
    return FrameBatch.concatenate(read_log(path, channel))


def find_logs(paths: Iterable[Path]) -> list[Path]:
    """The files named or matched, and the logs directly inside the folders named, each once."""
    found: dict[Path, Path] = {}
    for path in chain.from_iterable(map(matches, paths)):
        logs = [path]
        if path.is_dir():
            folders = log_folders(path)
            logs = [p for folder in folders for p in sorted(folder.glob("*")) if _is_log(p)]
            if not logs:
                raise LogError(_why_no_log(path))
            for folder in folders:
                if inner := next(filter(_is_named_as_log, sorted(folder.glob("[!.]*/*"))), None):
                    logger.warning("left out: %s and any other folders in %s", inner.parent, folder)
        for log in logs:
            found.setdefault(log.resolve(), log)
    return list(found.values())


def _why_no_log(folder: Path) -> str:
    from firmware_py.bundle import is_bundle  # which loads every check

    if is_bundle(folder):
        return f"{folder} is a bundle, and no log; give logs here, and a bundle to --bundle"
    below = next(filter(_is_named_as_log, sorted(folder.glob("[!.]*/*"))), None)
    remedy = "name the files, or another folder" + (f", such as {below.parent}" if below else "")
    return f"{folder} holds no CAN log; {pulled_inside(folder) or remedy}"


def _is_named_as_log(path: Path) -> bool:
    return not LOG_SUFFIXES.isdisjoint(map(str.lower, path.suffixes))


def _is_log(path: Path) -> bool:
    if not path.is_file() or path.name.startswith(".") or path.name.endswith(LABELS_SUFFIX):
        return False
    try:
        # A power cut can leave one of a gateway's own files empty.
        chosen = _is_named_as_log(path) and not (run_of_clip(path.name) or run_of_drive(path.name))
        return chosen or bool(detect(path))
    except LogError as error:
        from firmware_py.bundle import OWN_FILES

        if path.suffix.lower() not in (".json", ".dbc", ".md") and path.name not in OWN_FILES:
            logger.warning("left out: %s", error)
        return False
