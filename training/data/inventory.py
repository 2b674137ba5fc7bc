"""What a capture holds: its buses, their load and timestamp quality, and a row for each ID."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from firmware_py.bundle import MAX_IDS
from firmware_py.frames import ERROR, EXTENDED, FD, LOSS, US, Array, FrameBatch, format_id
from firmware_py.logs import detect, read_bus, read_chunks
from firmware_py.preprocess.timeline import REORDER_US, SLEEP_US
from training.data.dbc import Database
from training.data.survey import survey

KEPT_GAPS = 2000  # for each ID's median
KEPT_FRAMES, KEPT_IN_ALL = 100_000, 3_000_000  # of one ID and of one bus, to find signals in
STANDARD_BITS, EXTENDED_BITS = 47, 67  # around the payload, with the space between frames
STUFFING = 1.1


@dataclass
class IdTally:
    frames: int = 0
    last_us: int | None = None
    gaps_us: list[int] = field(default_factory=list)
    longest_us: int = 0
    lengths: set[int] = field(default_factory=set)
    first: int | None = None
    changing: int = 0  # a mask over the payload
    kept: list[FrameBatch] = field(default_factory=list)

    def add(self, frames: FrameBatch, keep: bool = True) -> None:
        if not self.kept or (keep and self.frames < KEPT_FRAMES):
            self.kept.append(frames[: KEPT_FRAMES if keep else 1])
        gaps_us = np.diff(frames.t_us, prepend=[] if self.last_us is None else self.last_us)
        gaps_us = gaps_us[gaps_us >= 0].astype(np.int64)
        self.frames, self.last_us = self.frames + len(frames), int(frames.t_us[-1])
        self.gaps_us += gaps_us[: KEPT_GAPS - len(self.gaps_us)].tolist()
        self.longest_us = max(self.longest_us, int(gaps_us.max(initial=0)))
        self.lengths.update(frames.length.tolist())
        ones, always = (
            int.from_bytes(join.reduce(frames.data).tobytes(), "little")
            for join in (np.bitwise_or, np.bitwise_and)
        )
        self.first = ones if self.first is None else self.first
        self.changing |= (ones ^ always) | (ones ^ self.first)

    def row(self, can_id: int, database: Database | None = None) -> dict[str, Any]:
        named = database.named_signals(can_id) if database else {}
        return {
            "can_id": format_id(can_id),
            "frames": self.frames,
            "period_ms": float(np.median(self.gaps_us)) / 1000 if self.gaps_us else None,
            "longest_gap_ms": self.longest_us / 1000 if self.gaps_us else None,
            "lengths": sorted(self.lengths),
            "changing_bits": self.changing.bit_count(),
            **survey(FrameBatch.concatenate(self.kept), named),
        }


@dataclass
class BusTally:
    frames: int = 0
    remote_frames: int = 0
    error_frames: int = 0
    fd_frames: int = 0
    attack_frames: int = 0
    unlisted_frames: int = 0  # of IDs past the first MAX_IDS
    bits: int = 0
    awake_us: int = 0
    duration_us: int = 0
    resolution_us: int = 0
    repeats: int = 0
    steps_back: int = 0
    last_us: int | None = None
    ids: dict[int, IdTally] = field(default_factory=dict)

    def add(self, batch: FrameBatch, labels: Array | None) -> None:
        batch = batch[batch.can_id != LOSS]
        frames, errors = batch[batch.is_data], int(np.count_nonzero(batch.can_id & ERROR))
        self.frames += len(frames)
        self.error_frames += errors
        self.remote_frames += len(batch) - len(frames) - errors
        self.fd_frames += int(np.count_nonzero(frames.flags & FD))
        self.attack_frames += 0 if labels is None else int(labels.sum())
        overhead = np.where(frames.can_id & EXTENDED, EXTENDED_BITS, STANDARD_BITS)
        self.bits += int((overhead + 8 * frames.length.astype(int)).sum())
        self._add_times(batch.t_us)
        order, keep = frames.can_id.argsort(kind="stable"), self.frames - len(frames) < KEPT_IN_ALL
        ids, starts = np.unique(frames.can_id[order], return_index=True)
        for can_id, rows in zip(ids.tolist(), np.split(order, starts[1:]), strict=False):
            if can_id in self.ids or len(self.ids) < MAX_IDS:
                self.ids.setdefault(can_id, IdTally()).add(frames[rows], keep)
            else:
                self.unlisted_frames += len(rows)

    def _add_times(self, t_us: Array) -> None:
        steps_us = np.diff(t_us if self.last_us is None else np.append(self.last_us, t_us))
        self.last_us = int(t_us[-1])
        self.steps_back += int((steps_us < -REORDER_US).sum())
        steps_us = steps_us[steps_us >= -REORDER_US]
        self.repeats += int((steps_us == 0).sum())
        self.duration_us += int(steps_us.sum())
        self.awake_us += int(steps_us[steps_us < SLEEP_US].sum())
        self.resolution_us = int(np.gcd.reduce(steps_us, initial=self.resolution_us))

    def row(self, name: str, database: Database | None = None) -> dict[str, Any]:
        counts = {key: value for key, value in vars(self).items() if key.endswith("frames")}
        per_second = US / self.awake_us if self.awake_us > 0 else None
        return {
            "bus": name,
            **counts,
            "duration_s": self.duration_us / US,
            "frames_per_s": per_second and round(self.frames * per_second, 1),
            "kbit_per_s": per_second and round(STUFFING * self.bits * per_second / 1000, 1),
            "timestamp_resolution_us": self.resolution_us or None,
            "repeated_timestamps": self.repeats,
            "clock_steps_back": self.steps_back,
            "ids": [self.ids[can_id].row(can_id, database) for can_id in sorted(self.ids)],
        }


def inventory(path: Path, channel: str | None = None, dbc: Path | None = None) -> dict[str, Any]:
    database = Database(dbc) if dbc else None
    buses: dict[str, BusTally] = {}
    for chunk in read_chunks(path) if channel is None else read_bus(path, channel):
        buses.setdefault(chunk.bus, BusTally()).add(chunk.frames, chunk.labels)
    return {
        "file": str(path),
        "format": detect(path).name,
        "frames": sum(bus.frames for bus in buses.values()),
        "buses": [buses[name].row(name, database) for name in sorted(buses)],
    }
