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
        self._leader, self._lead = 0, 0.0  # Boyer and Moore's majority vote

    @property
    def sender(self) -> int | None:
        """The ID that spent most of it, if one clearly did."""
        return self._leader if 2 * self._lead >= self.messages else None

    def spend(self, t_us: int, can_id: int, messages: float) -> bool:
        """Whether that used it up."""
        if t_us >= self._ends_us:
            self._ends_us, self._spent, self._lead = t_us + US, 0.0, 0.0
        self._spent += messages
        self._lead += messages if can_id == self._leader else -messages
        if self._lead < 0:
            self._leader, self._lead = can_id, -self._lead
        if self._spent >= self.messages:
            self.closed_until_us = self._ends_us
        return self._spent >= self.messages
