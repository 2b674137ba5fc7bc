"""The small files in the gateway's state folder, and the thread that tends them."""

from __future__ import annotations

import json
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from firmware_py.errors import PirdError
from firmware_py.host.disk import write_whole

LOOK_S = 0.5
MAX_FILE_BYTES = 256
UNUSABLE = (OSError, PirdError, ValueError, LookupError, TypeError)  # a file, or what is in it


def read_state(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        return dict(json.loads(file.read(MAX_FILE_BYTES)))


def write_state(path: Path, **content: object) -> None:
    write_whole(path, json.dumps(content).encode(), "--state")


class Keeper:
    """Calls each function now and then, on a thread, so that a slow card stalls no detection."""

    def __init__(self, looks: Sequence[Callable[[], None]]) -> None:
        self._looks, self._closing = looks, threading.Event()

    def start(self) -> None:
        self.look()
        if self._looks:
            threading.Thread(target=self._watch, name="keeper", daemon=True).start()

    def close(self) -> None:
        self._closing.set()

    def _watch(self) -> None:
        while not self._closing.wait(LOOK_S):
            self.look()

    def look(self) -> None:
        for look in self._looks:
            look()
