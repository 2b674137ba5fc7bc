"""The frames around each incident, as candump logs that reach back far enough to show it again."""

from __future__ import annotations

import time
from collections import defaultdict, deque
from collections.abc import Collection
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from firmware_py.events import ALERT, ANOMALY
from firmware_py.frames import CLASSIC_BYTES, FrameBatch
from firmware_py.logs.candump import bus_name, format_lines
from firmware_py.sinks.base import Notify, Sink
from firmware_py.sinks.folder import FILES, Folder, by_grade

BEFORE_S = 12.0  # the checks take 4 s to start, and up to 6 s to confirm two signs
LONGEST_BEFORE_S = 130.0  # twice the minute over which the slowest checks count
AFTER_S = 4.0
FLUSH_S = 0.25
MAX_HELD_FRAMES = 200_000  # of each bus, which is 4.4 MB
FD_WEIGHT = 4  # a frame of 64 bytes counts as this many, in memory and on disk
WRITE_FRAMES = 2048
LINE_BYTES = 52  # of a classic frame, at most
LEAD_PART = 3  # of a quota: the most for the frames before an incident

_Write = tuple[Folder, str, list[tuple[str, FrameBatch]]]  # a file's name, and frames by bus


class _Piece(NamedTuple):
    number: int
    at_s: float  # when its last frame arrived
    frames: FrameBatch


def _weight(frames: FrameBatch) -> int:
    return FD_WEIGHT if frames.data.shape[1] > CLASSIC_BYTES else 1


class _History:
    """The latest frames of one bus, so that a flood on another leaves them alone."""

    def __init__(self) -> None:
        self.fresh: list[FrameBatch] = []
        self.pieces: deque[_Piece] = deque()
        self._held = 0

    def gather(self, number: int, now_s: float) -> None:
        if self.fresh:
            frames, self.fresh = FrameBatch.concatenate(self.fresh), []
            self.pieces.append(_Piece(number, now_s, frames[-MAX_HELD_FRAMES:]))
            self._held += len(self.pieces[-1].frames) * _weight(frames)
        while self.pieces and (
            now_s - self.pieces[0].at_s > LONGEST_BEFORE_S
            or (self._held > MAX_HELD_FRAMES and len(self.pieces) > 1)
        ):
            frames = self.pieces.popleft().frames
            self._held -= len(frames) * _weight(frames)


@dataclass
class _Clip:
    name: str
    first: int  # the number of its first piece
    next: int  # and of the first that it lacks
    until_s: float
    room: int  # frames, before a further incident starts another clip
    open: bool = True


class Captures(Sink[_Write]):
    """Each grade has its own clips and files, so an anomaly takes nothing from an alert."""

    name = "captures"
    capacity = 256  # a whole history for each grade
    by_urgency = True

    def __init__(self, path: Path, quota_bytes: int, bus: str, notify: Notify) -> None:
        folders = by_grade(path, "frames", ".log", quota_bytes)
        self._folders = dict(zip((ALERT, ANOMALY), folders, strict=True))
        self._bus, self._histories = bus, defaultdict[str, _History](_History)
        self._clips: dict[str, _Clip] = {}  # the latest of each grade
        self._number, self._flush_s = 0, 0.0
        super().__init__(notify)

    def see(self, frames: FrameBatch, bus: str | None = None) -> None:
        self._histories[bus or self._bus].fresh.append(frames)

    def trigger(self, label: str, grade: str = ALERT, before_s: float = BEFORE_S) -> str:
        """Returns the file's name. If the latest clip has all the frames before, it goes on."""
        now_s, folder, clip = time.monotonic(), self._folders[grade], self._clips.get(grade)
        self._gather(now_s)
        quota_frames = folder.quota_bytes // LINE_BYTES
        first, lead = self._lead(now_s - before_s, quota_frames // LEAD_PART)
        if not (clip and clip.first <= first <= clip.next and clip.room > 0):
            self._flush(grade)
            room = lead + max(lead, quota_frames // FILES)
            clip = self._clips[grade] = _Clip(folder.new_name(label), first, first, now_s, room)
        clip.until_s, clip.open = now_s + AFTER_S, True
        self._flush(grade)
        return clip.name

    def update(self, going_on: Collection[str] = ()) -> None:
        """Call after every poll, with the grades of the open incidents, whose clips go on."""
        now_s = time.monotonic()
        ending = [
            clip
            for grade, clip in self._clips.items()
            if clip.open and now_s >= clip.until_s and not (grade in going_on and clip.room > 0)
        ]
        if ending or now_s >= self._flush_s:
            self._flush_all(now_s)
        for clip in ending:
            clip.open = False

    def close(self, deadline_s: float) -> None:
        self._flush_all(time.monotonic())
        super().close(deadline_s)

    def _gather(self, now_s: float) -> None:
        for history in self._histories.values():
            history.gather(self._number, now_s)
        self._number += 1

    def _pieces(self, first: int = 0) -> list[tuple[str, _Piece]]:
        """Of all buses, in the order of their arrival."""
        found = [
            (bus, piece)
            for bus, history in self._histories.items()
            for piece in takewhile(lambda piece: piece.number >= first, reversed(history.pieces))
        ]
        return sorted(found, key=lambda pair: pair[1].number)

    def _lead(self, since_s: float, most_frames: int) -> tuple[int, int]:
        """The number of the piece to begin with, and the frames from there on."""
        first, lead = self._number, 0
        for _, (number, at_s, frames) in reversed(self._pieces()):
            weight = len(frames) * _weight(frames)
            if at_s < since_s or lead + weight > most_frames:
                break
            first, lead = number, lead + weight
        return first, lead

    def _flush_all(self, now_s: float) -> None:
        self._gather(now_s)
        self._flush_s = now_s + FLUSH_S
        for grade in self._clips:
            self._flush(grade)

    def _flush(self, grade: str) -> None:
        if not ((clip := self._clips.get(grade)) and clip.open):
            return
        parts, count = list[tuple[str, FrameBatch]](), 0
        for bus, (_, _, frames) in self._pieces(clip.next):
            clip.room -= len(frames) * _weight(frames)
            for part in frames.split(WRITE_FRAMES):
                parts.append((bus, part))
                count += len(part)
                if count >= WRITE_FRAMES:
                    self.put((self._folders[grade], clip.name, parts), grade)
                    parts, count = [], 0
        if parts:
            self.put((self._folders[grade], clip.name, parts), grade)
        clip.next = self._number

    def _write(self, item: _Write) -> None:
        folder, name, parts = item
        lines = b"".join(format_lines(frames, bus_name(bus)) for bus, frames in parts)
        if folder.sizes.get(name, 0) + len(lines) <= folder.quota_bytes:
            folder.extend(name, lines)
        else:
            self.dropped += 1
