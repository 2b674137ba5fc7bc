"""A recent heartbeat beside the journal, which has none: it says whose journal that is."""

from __future__ import annotations

import contextlib
import time
from pathlib import Path

from firmware_py.errors import PirdError
from firmware_py.host.disk import write_whole
from firmware_py.logs.pulled import LAST_STATUS
from firmware_py.sinks.base import Notify, Sink
from firmware_py.sinks.records import Record

UNCHANGED_S = 600.0  # spares the card of a gateway that is never switched off


class LastStatus(Sink[Record]):
    name = "last_status"

    def __init__(self, journal: Path, notify: Notify) -> None:
        self._path, self._due_s = journal / LAST_STATUS, 0.0
        self._written: tuple[object, ...] = ()
        super().__init__(notify)

    def put(self, item: Record, kind: str = "notice") -> None:
        if kind == "status" and (item.state != self._written or time.monotonic() >= self._due_s):
            self._written, self._due_s = item.state, time.monotonic() + UNCHANGED_S
            super().put(item, kind)

    def _write(self, item: Record) -> None:
        with contextlib.suppress(PirdError, OSError):  # the journal tells of this folder's faults
            self._path.parent.mkdir(parents=True, exist_ok=True)
            write_whole(self._path, item.encode("json") + b"\n", "--journal")
