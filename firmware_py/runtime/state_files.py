"""The small files in the gateway's state folder, and the thread that tends them."""

from __future__ import annotations

import json
import threading
import zlib
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any

from firmware_py.errors import PirdError
from firmware_py.host.disk import write_whole
from firmware_py.sinks.folder import sync_folder

LOOK_S = 0.5
MAX_FILE_BYTES = 256
UNUSABLE = (OSError, PirdError, ValueError, LookupError, TypeError)  # a file, or what is in it
DAMAGED = "state_damaged"  # the notice's reason


class Damaged(ValueError):
    """A file that is not as it was written."""


def read_state(path: Path, keys: Collection[str] = ()) -> dict[str, Any]:
    """Files from before the CRC have none. So one without it must have just these `keys`."""
    with path.open("rb") as file:
        text = file.read(MAX_FILE_BYTES)
    try:
        content = dict(json.loads(text))
    except (ValueError, TypeError) as error:
        raise Damaged(f"{path.name} is damaged") from error
    if "crc" in content:
        if content.pop("crc") != _crc(content):
            raise Damaged(f"{path.name} is damaged")
    elif keys and content.keys() != set(keys):
        raise Damaged(f"{path.name} is damaged")
    return content


def encode_state(**content: object) -> str:
    return json.dumps({**content, "crc": _crc(content)})


def write_state(path: Path, **content: object) -> None:
    write_whole(path, encode_state(**content).encode(), "--state")
    sync_folder(path.parent)  # or a power cut may bring the file before back


def _crc(content: dict[str, Any]) -> str:
    return f"{zlib.crc32(json.dumps(content).encode()):08x}"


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
