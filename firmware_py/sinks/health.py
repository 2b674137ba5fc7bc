"""Tells when an output fails and when it works again, without a notice for every flap."""

from __future__ import annotations

import math
import time
from collections.abc import Callable

HOLD_S = 10.0  # longer than a refusal takes to come back, and than several retries
LONGEST_HOLD_S = 600.0
MAX_CAUSES = 4  # that are told in one outage
MAX_DETAIL = 400  # characters: 35 ms on the serial line

Notify = Callable[[str, str], None]  # a reason and a sentence; called from the sink's thread


class Misconfigured(OSError):
    """A failure that lasts until the user mends it, such as a refused certificate."""


class Health:
    """A failure is told at once, and a recovery once it has held. If the output then soon fails
    again, the next recovery must hold for twice as long. For one thread.
    """

    def __init__(self, notify: Notify, bad: str, good: str) -> None:
        """`bad` and `good` are the reasons of its two notices."""
        self._notify, self._bad, self._good = notify, bad, good
        self._down, self._detail, self._told = False, "", list[str]()
        self._hold_s, self._works_since_s, self._told_up_s = HOLD_S, math.inf, -math.inf

    def failed(self, detail: str, error: Exception | None = None) -> None:
        """An outage that is under way must not hide a cause which needs the user."""
        self._works_since_s = math.inf
        is_news = isinstance(error, Misconfigured) and detail not in self._told
        if not self._down:
            relapsed = time.monotonic() < self._told_up_s + LONGEST_HOLD_S
            self._hold_s = min(2 * self._hold_s, LONGEST_HOLD_S) if relapsed else HOLD_S
            self._down, self._told, is_news = True, [], True
        if is_news and len(self._told) < MAX_CAUSES:
            self._told.append(detail)
            self._notify(self._bad, detail[:MAX_DETAIL])

    def worked(self, detail: str) -> None:
        if self._down:
            self._works_since_s, self._detail = min(self._works_since_s, time.monotonic()), detail

    def look(self) -> None:
        """Call now and then, after looking for a failure."""
        if self._down and time.monotonic() >= self._works_since_s + self._hold_s:
            self._down, self._told_up_s = False, time.monotonic()
            self._notify(self._good, self._detail[:MAX_DETAIL])
