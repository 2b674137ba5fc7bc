"""Keeps the rules' track record beside the journal, and adds to it across restarts."""

from __future__ import annotations

import os
import time
from collections.abc import Mapping
from pathlib import Path

from firmware_py.bundle.track import PAGE_S, Page, fingerprints, read_page
from firmware_py.engine import Engine
from firmware_py.engine.track import RuleKey, Tally, Tracker
from firmware_py.errors import PirdError
from firmware_py.frames import US
from firmware_py.sinks.base import Notify, Sink
from firmware_py.sinks.folder import Folder

SAVE_US = 60 * US  # with the vehicle on: the most that a power cut costs
SOON_S = 1.0  # for a rule's first firing on a page: key-off both trips rules and cuts the power
QUOTA_PART = 4  # of the journal's quota, and beside it


class Track(Sink[tuple[str, bytes]]):
    name = "track"
    capacity = 4  # each item is a whole page

    def __init__(self, path: Path, quota_bytes: int, run: str, notify: Notify) -> None:
        self._folder = Folder(path, "track", ".json", quota_bytes // QUOTA_PART)
        self._trackers: dict[str | None, tuple[Tracker, dict[RuleKey, str]]] = {}
        self._name, self._page = "", Page("", "")
        self._run, self._bundle, self._saved_s = run, "", 0.0
        for name in list(self._folder.sizes)[-1:]:
            try:
                self._name, self._page = name, read_page(path / name)
            except (OSError, PirdError):
                loss = f"up to {PAGE_S // 3600} h of track record are lost; a new page begins"
                notify("state_damaged", f"{name} cannot be read, so {loss}")
        super().__init__(notify)

    def follow(self, engines: Mapping[str | None, Engine]) -> None:
        """These take the place of any before."""
        self._save()
        self._trackers = {bus: (Tracker(e), fingerprints(e.profile)) for bus, e in engines.items()}
        self._bundle = next(iter(engines.values())).profile.digest

    def update(self, vehicle_on: bool) -> None:
        """Call after every poll."""
        on_us = max((tracker.on_us for tracker, _ in self._trackers.values()), default=0)
        fired = any(
            not self._page.rows.get((bus, *rule, marks[rule]), Tally()).fired
            for bus, (tracker, marks) in self._trackers.items()
            for rule in tracker.fired
        )
        due = fired or on_us >= SAVE_US or (on_us and not vehicle_on)
        if due and time.monotonic() >= self._saved_s + SOON_S:
            self._save()

    def close(self, deadline_s: float) -> None:
        self._save()
        super().close(deadline_s)

    def _save(self) -> None:
        if not any(tracker.on_us or tracker.fired for tracker, _ in self._trackers.values()):
            return
        if self._page.bundle != self._bundle or self._page.seconds >= PAGE_S:
            self._page = Page(os.urandom(4).hex(), self._bundle)
            self._name = self._folder.new_name(self._page.serial)
        page, self._saved_s = self._page, time.monotonic()
        page.runs.add(self._run)
        page.seconds += max(tracker.on_us for tracker, _ in self._trackers.values()) / US
        for bus, (tracker, marks) in self._trackers.items():
            for rule, tally in tracker.take().items():
                row = bus, *rule, marks[rule]
                page.rows[row] = page.rows.get(row, Tally()).plus(tally)
        self.put((self._name, page.encode()))

    def _write(self, item: tuple[str, bytes]) -> None:
        self._folder.replace(*item)
