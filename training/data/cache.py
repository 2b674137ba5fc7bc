"""Captures parsed once and kept on disk, so that training's memory does not grow with them."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from firmware_py.bundle import MAX_IDS
from firmware_py.errors import LogError
from firmware_py.frames import US, Array, FrameBatch
from firmware_py.preprocess.timeline import SLEEP_US, Timeline
from training.data.schedule import Schedule, measure_schedules

PIECE_FRAMES = 1 << 18
DIGEST_DIGITS = 16


def record_layout(width: int) -> np.dtype[Any]:
    columns = [("t_us", "<i8"), ("can_id", "<u4"), ("length", "u1"), ("flags", "u1")]
    return np.dtype([*columns, ("data", "u1", width)])


def to_records(frames: FrameBatch) -> Array:
    records = np.empty(len(frames), record_layout(frames.data.shape[1]))
    for name in records.dtype.names or ():
        records[name] = getattr(frames, name)
    return records


def from_records(records: Array) -> FrameBatch:
    return FrameBatch(**{n: np.ascontiguousarray(records[n]) for n in records.dtype.names or ()})


@dataclass
class Capture:
    """Data frames on a clock that never runs backwards, in files of PIECE_FRAMES each."""

    name: str
    stem: Path
    frames: int = 0
    seconds: float = 0.0  # while the bus was awake
    clock_steps: int = 0
    widths: list[int] = field(default_factory=list)  # of each piece's payloads
    schedules: dict[int, list[Schedule]] = field(default_factory=dict)
    first_us: int = 0  # of the file's first frame, on that clock
    last_us: int = 0
    digest: str = ""  # of the frames, whatever the file's format
    wakings_us: list[int] = field(default_factory=list)  # the frames that are known to end a sleep
    by_second: list[int] = field(default_factory=list)  # the frame that begins each one awake
    slept: bool = False  # the bus is known to have slept after the last frame
    identity: dict[str, Any] = field(default_factory=dict)  # of its file, if it has one

    def piece(self, number: int) -> Path:
        return self.stem.with_suffix(f".{number}.piece")

    def read(self, start: int, stop: int) -> Iterator[FrameBatch]:
        for number in range(start // PIECE_FRAMES, (stop - 1) // PIECE_FRAMES + 1):
            first = number * PIECE_FRAMES
            # Not np.load: its header parser is not safe in threads on Python 3.11.
            records = np.fromfile(self.piece(number), record_layout(self.widths[number]))
            yield from_records(records[max(start - first, 0) : stop - first])


def cache_capture(name: str, batches: Iterable[FrameBatch], stem: Path) -> Capture:
    capture, digest = Capture(name, stem), hashlib.sha256()
    for number, piece in enumerate(_pieces(capture, batches)):
        if len(capture.schedules.keys() | set(np.unique(piece.can_id).tolist())) > MAX_IDS:
            raise LogError(f"{name} has more than {MAX_IDS} IDs; train on benign traffic only")
        capture.piece(number).write_bytes(records := to_records(piece).data)
        digest.update(records)
        capture.last_us, capture.digest = int(piece.t_us[-1]), digest.hexdigest()[:DIGEST_DIGITS]
        capture.first_us = capture.first_us if number else int(piece.t_us[0])
        capture.widths.append(piece.data.shape[1])
        steps_us = np.diff(piece.t_us)
        awake_us = np.append(0, (steps_us * (steps_us < SLEEP_US)).cumsum())
        seconds = capture.seconds + awake_us / US
        begun = seconds.searchsorted(np.arange(len(capture.by_second), int(seconds[-1]) + 1))
        capture.by_second += (capture.frames + begun).tolist()
        capture.seconds = float(seconds[-1])
        capture.frames += len(piece)
        for can_id, schedule in measure_schedules(piece).items():
            capture.schedules.setdefault(can_id, []).append(schedule)
    if not capture.frames:
        raise LogError(f"{name} holds no data frames; record again while the bus is awake")
    return capture


def _pieces(capture: Capture, batches: Iterable[FrameBatch]) -> Iterator[FrameBatch]:
    timeline, held, count = Timeline(), [], 0
    for batch in batches:
        for stretch in timeline.stretches(batch[batch.is_data]):
            capture.clock_steps += stretch.leap_us < 0
            if stretch.leap_us > 0:
                capture.wakings_us.append(int(stretch.frames.t_us[0]))
            held.append(stretch.frames)
            count += len(stretch.frames)
        while count >= PIECE_FRAMES:
            frames = FrameBatch.concatenate(held)
            yield frames[:PIECE_FRAMES]
            held, count = [frames[PIECE_FRAMES:]], count - PIECE_FRAMES
    if count:
        yield FrameBatch.concatenate(held)


def file_identity(path: Path) -> dict[str, Any]:
    """As `sha256sum` and `ls -l` would give them."""
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            digest.update(block)
        return {"sha256": digest.hexdigest(), "bytes": file.tell()}
