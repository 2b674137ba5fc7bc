"""The interface of a source."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from typing import NamedTuple

from firmware_py.frames import FrameBatch


class Unavailable(Exception):
    """The interface is missing, down, unplugged or bus-off. It may come back."""


class NotSilent(Unavailable):
    """The adapter was left closed, because it would acknowledge frames."""


class Delivery(NamedTuple):
    frames: FrameBatch
    lost: int = 0  # frames known to have been dropped just before these


def wall_us() -> int:
    return time.time_ns() // 1000


class Source(ABC):
    not_silent: str | None = None  # why it may acknowledge frames unasked, and the remedy
    unreadable: tuple[int, bytes] = (
        0,
        b"",
    )  # lines not understood and not yet reported, and the last

    @abstractmethod
    def wait(self, timeout_s: float) -> None:
        """Return once there is something to drain, or after the timeout."""

    @abstractmethod
    def drain(self) -> list[Delivery]:
        """A bounded amount of what has arrived, without waiting. May raise Unavailable."""

    @abstractmethod
    def close(self) -> None: ...

    def now_us(self) -> int | None:
        """The time on the frames' clock; None until a frame has shown it."""
        return wall_us()
