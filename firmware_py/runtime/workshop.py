"""The operator's allowance for a workshop: granted in a file, and used up by running.

A board may have no clock, and loses power with every key cycle. So the gateway writes down the time
that it is about to use, before it uses it. An allowance that it cannot account for is not honoured,
and one that has ended is written down as used up.
"""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from pathlib import Path

from firmware_py.errors import PirdError
from firmware_py.runtime.state_files import DAMAGED, UNUSABLE, Damaged, read_state, write_state

GRANT, USED = "workshop.json", "workshop-used.json"
MAX_MINUTES = 24 * 60
LEASE_S = 30.0  # the most that a power cut takes from an allowance
LOST = "so the workshop's allowance has ended; grant it again, or 0 minutes"


def grant(state: Path, minutes: float) -> None:
    """Replace any earlier allowance. 0 minutes end it."""
    if not state.is_dir():
        raise PirdError(f"{state} is not a folder; give the gateway's own --state")
    write_state(state / GRANT, grant=os.urandom(8).hex(), seconds=60.0 * minutes, since=time.time())
    (state / GRANT).chmod(0o644)  # root grants it, and the gateway's own user reads it


class Workshop:
    """One thread calls `look`, and any may ask for `left_s`."""

    def __init__(self, state: Path, notify: Callable[[str, str], None]) -> None:
        self._state, self._notify = state, notify
        self._grant = self._trouble = ""
        self._began_s = self._leased_s = self._ends_s = 0.0  # on the monotonic clock
        self._written_s = 0.0  # of the grant, what the disk has as used
        self._was_on = False

    @property
    def left_s(self) -> float:
        now_s = time.monotonic()
        return max(self._ends_s - now_s, 0.0) if now_s < self._leased_s else 0.0

    def look(self) -> None:
        try:
            self._follow_grant()
        except UNUSABLE as error:
            self._give_up(error)
        if self._was_on != (self.left_s > 0):
            self._was_on = not self._was_on
            if self._was_on:
                detail = f"for {self.left_s / 60:.0f} more minutes, diagnostics are notices"
                self._notify("workshop_on", detail)
            else:
                self._notify("workshop_off", "the allowance has ended; diagnostics raise alerts")

    def _follow_grant(self) -> None:
        granted = read_state(self._state / GRANT, ("grant", "seconds", "since"))
        name, seconds = str(granted["grant"]), min(float(granted["seconds"]), 60.0 * MAX_MINUTES)
        now_s = time.monotonic()
        if name != self._grant:
            self._written_s = self._used_before(name)
            self._grant, self._began_s, self._leased_s = name, now_s - self._written_s, 0.0
        # A clock that is right counts the time for which the board was off, too.
        used_s = max(now_s - self._began_s, time.time() - float(granted["since"]))
        self._began_s = now_s - used_s
        self._ends_s = now_s + seconds - used_s
        if self._written_s < seconds and self._written_s - used_s < LEASE_S / 2:
            try:
                write_state(self._state / USED, grant=name, seconds=used_s + LEASE_S)
            except UNUSABLE:
                if used_s >= seconds:  # a full disk still lets it be deleted
                    (self._state / GRANT).unlink()
                raise
            self._written_s = used_s + LEASE_S
        self._leased_s = self._began_s + self._written_s

    def _used_before(self, name: str) -> float:
        try:
            used = read_state(self._state / USED, ("grant", "seconds"))
        except FileNotFoundError:
            return 0.0
        except Damaged as error:
            write_state(self._state / USED, grant=name, seconds=60.0 * MAX_MINUTES)
            self._notify(DAMAGED, f"{error}, {LOST}")
            return 60.0 * MAX_MINUTES
        return float(used["seconds"]) if used["grant"] == name else 0.0

    def _give_up(self, error: Exception) -> None:
        self._ends_s = 0.0
        if not isinstance(error, FileNotFoundError) and type(error).__name__ != self._trouble:
            self._trouble = type(error).__name__
            if isinstance(error, Damaged):
                self._notify(DAMAGED, f"{error}, {LOST}")
            else:
                self._notify("workshop_off", f"the allowance is not honoured: {error}"[:240])
