"""The frames around each incident, as candump logs."""

from __future__ import annotations

import time
from collections import Counter, defaultdict, deque
from pathlib import Path

from firmware_py.frames import FrameBatch
from firmware_py.logs.candump import bus_name, format_lines
from firmware_py.sinks.base import Notify, Sink
from firmware_py.sinks.folder import Folder

BEFORE_S = 6.0  # reaches back past the start of an attack that took seconds to confirm
AFTER_S = 4.0
FLUSH_S = 0.25
MAX_HELD_FRAMES = 60_000
WRITE_FRAMES = 2048


class Captures(Sink[tuple[str, str, FrameBatch]]):
    """Each bus has a store of its own, so a flood on one leaves the other's past alone."""

    name = "captures"
    capacity = 128

    def __init__(self, path: Path, quota_bytes: int, bus: str, notify: Notify) -> None:
        self._folder, self._bus = Folder(path, "frames", ".log", quota_bytes), bus
        self._held = defaultdict[str, deque[tuple[float, FrameBatch]]](deque)
        self._held_frames = Counter[str]()
        self._label, self._until_s, self._flush_s = "", 0.0, 0.0
        super().__init__(notify)

    def see(self, frames: FrameBatch, bus: str | None = None) -> None:
        self._held[bus or self._bus].append((time.monotonic(), frames))
        self._held_frames[bus or self._bus] += len(frames)

    def trigger(self, label: str) -> None:
        """An alert during a capture prolongs it."""
        self._label = self._label or label
        self._until_s = time.monotonic() + AFTER_S

    def update(self) -> None:
        """Call after every poll."""
        now_s = time.monotonic()
        if self._label and now_s >= min(self._flush_s, self._until_s):
            self._flush()
            self._flush_s = now_s + FLUSH_S
            self._label = self._label if now_s < self._until_s else ""
        for bus, held in self._held.items():
            while held and (
                now_s - held[0][0] > BEFORE_S or self._held_frames[bus] > MAX_HELD_FRAMES
            ):
                self._held_frames[bus] -= len(held.popleft()[1])

    def close(self, deadline_s: float) -> None:
        if self._label:
            self._flush()
        super().close(deadline_s)

    def _flush(self) -> None:
        for bus, held in self._held.items():
            for part in FrameBatch.concatenate(frames for _, frames in held).split(WRITE_FRAMES):
                self.put((self._label, bus, part))
        self._held.clear()
        self._held_frames.clear()

    def _write(self, item: tuple[str, str, FrameBatch]) -> None:
        label, bus, frames = item
        self._folder.append(format_lines(frames, bus_name(bus)), label)
