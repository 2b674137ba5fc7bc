"""The date, on a board whose clock may be missing, behind or wild.

A file's time and a workstation that connects give a date that is sure, and the gateway adds the
time that it runs. The system's clock counts while it is not behind that date, and never changes it.
For the times when it is behind, the gateway remembers what it said when it last ran steadily.
"""

from __future__ import annotations

import contextlib
import datetime
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from firmware_py.runtime.state_files import DAMAGED, UNUSABLE, Damaged, read_state, write_state

TOLD, KEPT = "date.json", "date-kept.json"  # by `push` and `pull`; and by the gateway
AHEAD_S = 300.0  # it is written down ahead, or drives that are shorter would never count
FIRST_S, LAST_S = 1.7e9, 1e11  # a clock before 2023, and so before this program, was never set
BEHIND_S = 86_400.0  # less than this changes an entry's last day by one at most
STEADY_S, STEP_S = 60.0, 2.0  # it has run for so long without a larger step

KEYS = {TOLD: ("seconds",), KEPT: ("seconds", "told")}


class Calendar:
    """One thread calls `look`, and any may call `today`. Each `_offset_s` leads from the monotonic
    clock to a date.
    """

    def __init__(
        self, state: Path | None, notify: Callable[[str, str], None] = lambda *_: None
    ) -> None:
        self.needed = False  # otherwise nothing is written
        self._state, self._notify = state, notify
        self._damaged: set[str] = set()
        now_s = time.monotonic()
        self._sure_offset_s = self._earlier_offset_s = -now_s  # earlier: the clock in a run before
        self._clock_offset_s, self._steady_since_s = time.time() - now_s, now_s
        self._told_s, self._written_s, self._remembered_offset_s = 0.0, -math.inf, -now_s
        with contextlib.suppress(*UNUSABLE):
            kept = self._read(KEPT)
            self._told_s = float(kept["told"])
            sure_s, clock_s = float(kept.get("sure", self._told_s)), now_s + self._clock_offset_s
            # The clock may show that the time which was written down ahead has not passed.
            self.not_before(clock_s if sure_s - AHEAD_S <= clock_s < sure_s else sure_s)
            if (latest_s := float(kept["seconds"])) < LAST_S:
                self._earlier_offset_s = self._remembered_offset_s = latest_s - now_s

    def not_before(self, seconds: float) -> None:
        if seconds < LAST_S:
            self._sure_offset_s = max(self._sure_offset_s, seconds - time.monotonic())

    def today(self) -> datetime.date:
        clock_s = self._read_clock()
        offset_s = max(self._sure_offset_s, self._earlier_offset_s if clock_s is None else clock_s)
        seconds = time.monotonic() + offset_s
        return datetime.datetime.fromtimestamp(seconds, datetime.timezone.utc).date()

    def look(self) -> None:
        if self._state is None or not self.needed:
            return
        now_s = time.monotonic()
        with contextlib.suppress(*UNUSABLE):
            told_s = float(self._read(TOLD)["seconds"])
            if told_s != self._told_s and 0 < told_s < LAST_S:  # it also corrects a date too late
                self._sure_offset_s = self._earlier_offset_s = told_s - now_s
                self._told_s, self._written_s = told_s, -math.inf
        clock_s = self._read_clock()
        if clock_s is None or now_s < self._steady_since_s + STEADY_S:
            clock_s = self._earlier_offset_s
        offset_s = max(clock_s, self._sure_offset_s)
        if now_s >= self._written_s or abs(offset_s - self._remembered_offset_s) > AHEAD_S:
            self._written_s, self._remembered_offset_s = now_s + AHEAD_S, offset_s
            latest_s, sure_s = (self._written_s + own for own in (offset_s, self._sure_offset_s))
            with contextlib.suppress(*UNUSABLE):  # on a read-only card it counts this run alone
                write_state(self._state / KEPT, seconds=latest_s, told=self._told_s, sure=sure_s)

    def _read_clock(self) -> float | None:
        """Its offset, or None if it is behind. A step forward counts from its second reading."""
        now_s, before_s = time.monotonic(), self._clock_offset_s
        self._clock_offset_s = offset_s = time.time() - now_s
        if abs(offset_s - before_s) > STEP_S:
            self._steady_since_s = now_s
        offset_s = min(offset_s, before_s)
        is_set = FIRST_S < now_s + offset_s < LAST_S
        return offset_s if is_set and offset_s > self._sure_offset_s - BEHIND_S else None

    def _read(self, name: str) -> dict[str, Any]:
        try:
            return read_state(self._state / name, KEYS[name]) if self._state else {}
        except Damaged as error:
            if name not in self._damaged:
                self._damaged.add(name)
                loss = "so a dated entry may end late; the next `push` or `pull` mends that"
                self._notify(DAMAGED, f"{error}, {loss}")
            raise
