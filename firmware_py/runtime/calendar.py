"""The date, on a board that may have no clock.

It is the latest of what the system's clock says, and of the last date known plus the time that the
gateway has run since. Dates become known from a file's time, and from a workstation that connects.
"""

from __future__ import annotations

import contextlib
import datetime
import time
from pathlib import Path

from firmware_py.runtime.state_files import UNUSABLE, read_state, write_state

TOLD, KEPT = "date.json", "date-kept.json"  # by `push` and `pull`; and by the gateway
AHEAD_S = 300.0  # it is written down ahead, or drives that are shorter would never count
LAST_S = 1e11


class Calendar:
    """One thread calls `look`, and any may call `today`."""

    def __init__(self, state: Path | None) -> None:
        self.needed = False  # otherwise nothing is written
        self._state = state
        self._offset_s = -time.monotonic()  # from the monotonic clock to the earliest date possible
        self._told_s = self._written_s = 0.0
        if state:
            with contextlib.suppress(*UNUSABLE):
                kept = read_state(state / KEPT)
                self.not_before(float(kept["seconds"]))
                self._told_s = float(kept["told"])

    def not_before(self, seconds: float) -> None:
        if seconds < LAST_S:
            self._offset_s = max(self._offset_s, seconds - time.monotonic())

    def today(self) -> datetime.date:
        return datetime.datetime.fromtimestamp(self._now_s(), datetime.timezone.utc).date()

    def look(self) -> None:
        if self._state is None or not self.needed:
            return
        with contextlib.suppress(*UNUSABLE):
            told_s = float(read_state(self._state / TOLD)["seconds"])
            if told_s != self._told_s and 0 < told_s < LAST_S:  # it also corrects a date too late
                self._told_s, self._offset_s, self._written_s = told_s, told_s - time.monotonic(), 0
        if (now_s := self._now_s()) >= self._written_s:
            self._written_s = now_s + AHEAD_S
            with contextlib.suppress(*UNUSABLE):  # on a read-only card it counts this run alone
                write_state(self._state / KEPT, seconds=self._written_s, told=self._told_s)

    def _now_s(self) -> float:
        return max(time.time(), time.monotonic() + self._offset_s)
