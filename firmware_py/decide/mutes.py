"""Drops the flags that the user's file names, and counts them for each entry."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np

from firmware_py.checks import CHECKS, REPLACED
from firmware_py.checks.base import BUS, Rule
from firmware_py.config.suppress_file import WHOLE_BUS, Entry
from firmware_py.decide.debounce import Describe
from firmware_py.frames import Array

NOTICES = tuple(dict.fromkeys(reason for check in CHECKS.values() for reason in check.notices))
REASONS = (*CHECKS, *NOTICES)
ENTRIES_LISTED = 16


def as_field(counts: Counter[int]) -> dict[str, list[dict[str, int]]]:
    """The summary's list of the busiest entries, if any has muted something."""
    busiest = counts.most_common(ENTRIES_LISTED)
    return {"muted": [{"line": line, "flags": flags} for line, flags in busiest]} if counts else {}


class Mutes:
    def __init__(self, entries: Sequence[Entry] = (), channel: str | None = None) -> None:
        """`entries` are those in force: the engine knows no date."""
        self.counts = Counter[int]()  # flags, by the entry's line
        self.heard: set[int] = set()  # the IDs that entries name, and that only the traffic has
        self._by_id: dict[int | None, list[Entry]] = {}
        for entry in entries:
            if entry.channel in (None, channel):
                can_id = BUS if entry.can_id == WHOLE_BUS else entry.can_id
                assert not isinstance(can_id, str)
                self._by_id.setdefault(can_id, []).append(entry)

    def drops(self, can_id: int, check: str, rule: Rule, describe: Describe) -> bool:
        """A flag about several IDs, such as their silence, is dropped only if all are named."""
        if not self._by_id:
            return False
        can_id = BUS if rule.hides_others else can_id
        reason = REPLACED.get(check, rule.reason or check)
        if not self._naming(can_id, reason):
            return False
        evidence, fields = describe()
        signal = str(fields.get("signal", "")).lower()
        matches = [
            next(
                (e for e in self._naming(i, reason) if (e.signal or signal).lower() == signal), None
            )
            for i in (can_id, *(evidence.can_ids if can_id != BUS else ()))
        ]
        if matches[0] is None or not all(matches):
            return False
        self.counts[matches[0].line] += 1
        return True

    def may_drop(self, can_id: int, check: str) -> bool:
        return bool(self._naming(can_id, REPLACED.get(check, check)))

    def hear(self, can_ids: Array) -> None:
        """Of frames that training never saw."""
        if self._by_id:
            self.heard.update(i for i in np.unique(can_ids).tolist() if i in self._by_id)

    def _naming(self, can_id: int, reason: str) -> list[Entry]:
        entries = (*self._by_id.get(can_id, ()), *self._by_id.get(None, ()))
        return [
            e for e in entries if e.reason is None or REPLACED.get(e.reason, e.reason) == reason
        ]
