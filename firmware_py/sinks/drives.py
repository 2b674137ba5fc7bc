"""Records every bus from waking to sleep, a file for each drive, to train on."""

from __future__ import annotations

import contextlib
import shutil
import time
from pathlib import Path
from typing import NamedTuple

from firmware_py.engine.pipeline import SHORTEST_WAKING_US
from firmware_py.frames import ERROR, US, FrameBatch
from firmware_py.logs.candump import bus_name, format_lines
from firmware_py.logs.drive_file import Seal, seal_of, sealed
from firmware_py.preprocess.timeline import SLEEP_US
from firmware_py.sinks.base import Notify, Sink
from firmware_py.sinks.folder import FILES, Folder

SYNC_S = 2.0  # the most that a power cut costs
SLEEP_S = SLEEP_US / US
MAX_DRIVES = 10_000  # a parked vehicle wakes many times a day
MAX_FILE_BYTES = 128 << 20  # `pull` holds a file in memory
MB = 1_000_000


class _Block(NamedTuple):
    parts: list[tuple[str, FrameBatch]]  # by bus, in the order of their arrival
    seconds: float
    begins: bool  # after a pause
    woke: bool
    slept: bool


class Drives(Sink[_Block]):
    """When the quota is full, the oldest drives go. It takes no more than half of the disk's room,
    because `pull` and updates need the rest.
    """

    name = "record"
    capacity = 16  # half a minute, for a card that stalls

    def __init__(self, path: Path, quota_bytes: int, run: str, notify: Notify) -> None:
        self._folder = Folder(path, "drive", ".log.gz", quota_bytes, MAX_DRIVES)
        self._quota_bytes, self._run = quota_bytes, run
        self._parts: list[tuple[str, FrameBatch]] = []
        self._awake = self._begins = self._woke = False
        self._heard_s = self._synced_s = self._quiet_since_s = time.monotonic()
        self._file, self._file_woke, self._holes = "", False, 0
        self._seconds: dict[str, float] = {}  # by file
        for name in self._folder.sizes:
            with contextlib.suppress(OSError):
                self._seconds[name] = (seal_of(path / name) or Seal()).seconds
        self.status = self._status()  # for the heartbeat
        super().__init__(notify)

    def see(self, frames: FrameBatch, bus: str) -> None:
        if not (frames.can_id & ERROR).all():
            self._heard_s = now_s = time.monotonic()
            if not self._awake:
                self._woke = now_s - self._quiet_since_s >= SLEEP_S
                self._awake, self._begins, self._synced_s = True, True, now_s
            self._quiet_since_s = now_s
        if self._awake:
            self._parts.append((bus, frames))

    def update(self, listening: bool = True) -> None:
        """Call after every poll. While an interface is down, silence is no sleep."""
        now_s = time.monotonic()
        if not listening:
            self._quiet_since_s = now_s
        if self._awake and now_s - self._heard_s >= SLEEP_S:
            self._sync(slept=now_s - self._quiet_since_s >= SLEEP_S)
            self._awake = False
        elif self._parts and now_s - self._synced_s >= SYNC_S:
            self._sync(slept=False)

    def close(self, deadline_s: float) -> None:
        if self._parts:
            self._sync(slept=False)
        super().close(deadline_s)

    def _sync(self, slept: bool) -> None:
        seconds = self._heard_s - self._synced_s
        self.put(_Block(self._parts, seconds, self._begins, self._woke, slept))
        self._parts, self._synced_s = [], self._heard_s
        self._begins = self._woke = False

    def _write(self, item: _Block) -> None:
        folder = self._folder
        folder.path.mkdir(parents=True, exist_ok=True)
        used = sum(folder.sizes.values())
        half = (shutil.disk_usage(folder.path).free + used) // 2
        folder.quota_bytes = min(self._quota_bytes, max(half, used))
        if self.dropped > self._holes:  # within a file, a hole would pass for a sleep
            self._file, self._holes = "", self.dropped
        if item.parts and self._needs_new_file(item):
            self._file, self._file_woke = folder.new_name(self._run), item.woke
        if self._file:
            seconds = self._seconds.get(self._file, 0.0) + item.seconds
            lines = b"".join(format_lines(frames, bus_name(bus)) for bus, frames in item.parts)
            seal = Seal(round(seconds), self._file_woke, item.slept)
            folder.extend(self._file, sealed(lines, seal))
            self._seconds[self._file] = seconds
        self._seconds = {name: self._seconds.get(name, 0.0) for name in folder.sizes}
        self.status = self._status()

    def _needs_new_file(self, item: _Block) -> bool:
        """Brief wakings share a file with the next drive, or they would crowd the drives out."""
        if self._file not in self._folder.sizes or not (self._folder.path / self._file).exists():
            return True
        most_bytes = min(self._folder.quota_bytes // FILES, MAX_FILE_BYTES)
        over = item.begins and self._seconds[self._file] * US >= SHORTEST_WAKING_US
        return over or self._folder.sizes[self._file] >= most_bytes

    def _status(self) -> dict[str, float]:
        return {
            "drives": len(self._folder.sizes),
            "seconds": round(sum(self._seconds.values())),
            "mb": round(sum(self._folder.sizes.values()) / MB, 1),
            "quota_mb": round(self._folder.quota_bytes / MB, 1),
        }
