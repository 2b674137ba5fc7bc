"""Events on disk, heartbeats excepted."""

from __future__ import annotations

from pathlib import Path

from firmware_py.sinks.base import Notify, Sink
from firmware_py.sinks.folder import Folder


class Journal(Sink[bytes]):
    name = "journal"

    def __init__(self, path: Path, quota_bytes: int, notify: Notify) -> None:
        self._folder = Folder(path, "events", ".jsonl", quota_bytes)
        super().__init__(notify)

    def put(self, item: bytes, kind: str = "notice") -> None:
        if kind != "status":
            super().put(item, kind)

    def _write(self, item: bytes) -> None:
        self._folder.append(item)
