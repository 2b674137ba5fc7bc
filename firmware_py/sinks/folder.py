"""A folder of numbered files under a size quota. Numbers order them, as a Pi's clock cannot."""

from __future__ import annotations

import contextlib
import errno
import os
import re
from pathlib import Path

from firmware_py.errors import PirdError
from firmware_py.host.disk import write_whole

FILES = 8  # no file takes more than this part of the quota
MAX_FILES = 1000
ANOMALIES_PART = 4  # one part in this many of the quota is for anomalies, and they get no more


class Folder:
    """One thread writes, and another may ask for names."""

    def __init__(
        self, path: Path, prefix: str, suffix: str, quota_bytes: int, most_files: int = 0
    ) -> None:
        self.path, self.quota_bytes = path, quota_bytes
        self.sizes: dict[str, int] = {}  # of its own files, the oldest first
        self._prefix, self._suffix, self._most_files = prefix, suffix, most_files or MAX_FILES
        self._pattern = re.compile(rf"{prefix}-(\d{{6,}})(-[\w-]+)?{re.escape(suffix)}")
        self._highest = self._named = 0  # numbers: of a file, and of a name given out
        self._name = self._label = ""  # that `append` writes to
        with contextlib.suppress(OSError):
            self._look()

    def new_name(self, label: str = "") -> str:
        """It needs no disk, so the live loop may ask."""
        self._named = max(self._named, self._highest) + 1
        return f"{self._prefix}-{self._named:06d}{label and '-' + label}{self._suffix}"

    def append(self, lines: bytes, label: str = "") -> None:
        """Write whole lines through to the disk. A new label, or a failure, starts a new file."""
        while lines:
            room = self.quota_bytes // FILES - self.sizes.get(self._name, 0)
            if not self._name or label != self._label or room <= lines.find(b"\n"):
                self._look()
                self._named = 0
                self._name, self._label = self.new_name(label), label
                room = max(self.quota_bytes // FILES, lines.find(b"\n") + 1)
            end, name, self._name = lines.rfind(b"\n", 0, room) + 1, self._name, ""
            self.extend(name, lines[:end])
            self._name, lines = name, lines[end:]

    def extend(self, name: str, content: bytes) -> None:
        """Add to a file, through to the disk: all of the content, or none."""
        size, path = self._make_room(name, len(content)), self.path / name
        try:
            with path.open("ab") as file:
                size = file.tell()
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        except OSError:
            if size:
                os.truncate(path, size)
            else:
                path.unlink(missing_ok=True)
            raise
        if not size:
            sync_folder(self.path)
        self.sizes[name] = size + len(content)

    def replace(self, name: str, content: bytes) -> None:
        self._make_room(name, len(content) - self.sizes.get(name, 0))
        try:
            write_whole(self.path / name, content, "it")
        except PirdError as error:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)) from error
        sync_folder(self.path)
        self.sizes[name] = len(content)

    def _make_room(self, name: str, more_bytes: int) -> int:
        """Delete the oldest of its other files until this one can grow. Returns its size."""
        self.path.mkdir(parents=True, exist_ok=True)
        if name not in self.sizes:
            self._look()
        used, files = sum(self.sizes.values()), len(self.sizes) + (name not in self.sizes)
        for oldest in [other for other in self.sizes if other != name]:
            if used + more_bytes <= self.quota_bytes and files <= self._most_files:
                break
            (self.path / oldest).unlink(missing_ok=True)
            used, files = used - self.sizes.pop(oldest), files - 1
        return self.sizes.get(name, 0)

    def _look(self) -> None:
        own = sorted(
            (int(match[1]), path.name, path.stat().st_size)
            for path in (self.path.iterdir() if self.path.exists() else ())
            if (match := self._pattern.fullmatch(path.name))
        )
        self.sizes = {name: size for _, name, size in own}
        self._highest = own[-1][0] if own else 0


def by_grade(path: Path, prefix: str, suffix: str, quota_bytes: int) -> tuple[Folder, Folder]:
    """The files for all else, and those for anomalies. Neither deletes the other's."""
    part = quota_bytes // ANOMALIES_PART
    usual = Folder(path, prefix, suffix, quota_bytes - part)
    return usual, Folder(path, f"{prefix}-anomaly", suffix, part)


def sync_folder(path: Path) -> None:
    if os.name == "nt":  # a folder cannot be opened there
        return
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
