"""What the operator has asked of a running gateway: entries that mute, and a workshop's time."""

from __future__ import annotations

import time
from collections.abc import Callable

from firmware_py.bundle.suppressions import load_entries
from firmware_py.config.settings import Settings
from firmware_py.config.suppress_file import Entry
from firmware_py.decide.mutes import Mutes
from firmware_py.engine import Engine
from firmware_py.errors import PirdError
from firmware_py.runtime.calendar import Calendar
from firmware_py.runtime.state_files import Keeper
from firmware_py.runtime.workshop import Workshop

DATE_S = 1.0  # between looks at the date


class Tuning:
    def __init__(self, settings: Settings, notify: Callable[[str, str], None]) -> None:
        self._settings, self._notify = settings, notify
        self._calendar = Calendar(settings.state, notify)
        self._workshop = Workshop(settings.state, notify) if settings.state else None
        looks = [self._calendar.look, self._workshop.look] if self._workshop else []
        self.keeper = Keeper(looks)
        self._loaded = self._load()
        self._seen: list[Entry] | None = None
        self._in_force: list[Entry] = []
        self._mutes: dict[str, Mutes] = {}  # by bus
        self._date_s = 0.0

    @property
    def workshop_s(self) -> float:
        return self._workshop.left_s if self._workshop else 0.0

    def reload(self) -> None:
        """From any thread. After a bad file the entries stay as they were."""
        if self._settings.suppress:
            try:
                self._loaded = self._load()
            except (PirdError, OSError) as error:
                self._notify("suppress_rejected", f"keeping the old entries: {error}"[:300])
            else:
                self._notify("suppress_loaded", f"the file has {len(self._loaded)} entries")

    def apply(self, engine: Engine, bus: str) -> None:
        """Call before each batch."""
        entries, now_s = self._loaded, time.monotonic()
        if entries is not self._seen or now_s >= self._date_s:
            self._expire(entries)
            self._date_s = now_s + DATE_S
        if bus not in self._mutes:
            self._mutes[bus] = Mutes(self._in_force, bus)
        engine.mutes, engine.workshop = self._mutes[bus], self.workshop_s > 0

    def _load(self) -> list[Entry]:
        path = self._settings.suppress
        if path is None:
            return []
        entries = load_entries(path, self._settings.trusted_key)
        self._calendar.not_before(path.stat().st_mtime)
        self._calendar.needed = any(entry.until for entry in entries)
        return entries

    def _expire(self, entries: list[Entry]) -> None:
        today, same_file = self._calendar.today(), entries is self._seen
        in_force = [entry for entry in entries if entry.holds_on(today)]
        if same_file and in_force == self._in_force:
            return
        if ended := [
            e for e in (self._in_force if same_file else entries) if not e.holds_on(today)
        ]:
            more = f", and {len(ended) - 1} more" * (len(ended) > 1)
            detail = f"the entry on line {ended[0].line} ended on {ended[0].until}{more}"
            self._notify("suppress_expired", detail)
        for bus, before in self._mutes.items():
            self._mutes[bus] = Mutes(in_force, bus)
            self._mutes[bus].counts.update(before.counts if same_file else ())
        self._seen, self._in_force = entries, in_force
