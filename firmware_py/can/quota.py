"""Bounds the work of the decoders that read frames one by one, which an attacker could multiply."""

from __future__ import annotations

from firmware_py.can.streams import NEVER
from firmware_py.frames import US


class Quota:
    """So many messages in the second that begins with the first. Call it in time order."""

    def __init__(self, messages: int) -> None:
        self.messages = messages
        self.closed_until_us = NEVER  # frames before this time are not read
        self._ends_us, self._spent = NEVER, 0.0

    def spend(self, t_us: int, messages: float) -> bool:
        """Whether that used it up."""
        if t_us >= self._ends_us:
            self._ends_us, self._spent = t_us + US, 0.0
        self._spent += messages
        if self._spent >= self.messages:
            self.closed_until_us = self._ends_us
        return self._spent >= self.messages
