"""The queue and the thread behind every sink."""

from __future__ import annotations

import contextlib
import threading
import time
from abc import ABC, abstractmethod
from collections import deque
from typing import ClassVar, Generic, TypeVar

from firmware_py.sinks.health import Health
from firmware_py.sinks.health import Notify as Notify

T = TypeVar("T")

RETRY_S = 0.5
IDLE_S = 0.5  # between calls of `_tend` while nothing is queued
URGENCY = {
    "alert": 0,
    "escalate": 0,
    "clear": 1,
    "anomaly": 2,
    "notice": 3,
    "status": 4,
    "summary": 4,
}


class Sink(ABC, Generic[T]):
    """When the queue is full, the oldest of the least urgent items is dropped and counted."""

    name: ClassVar[str]
    capacity: ClassVar[int] = 512
    by_urgency: ClassVar[bool] = False  # otherwise items leave in the order that they came

    def __init__(self, notify: Notify) -> None:
        self.dropped = 0
        self._notify = notify
        self._queues: list[deque[tuple[int, T]]] = [deque() for _ in set(URGENCY.values())]
        self._count = 0
        self._changed = threading.Condition()
        self._closing = False
        self._health = Health(notify, f"{self.name}_down", f"{self.name}_up")
        self._thread = threading.Thread(target=self._work, name=self.name, daemon=True)
        self._thread.start()

    @abstractmethod
    def _write(self, item: T) -> None:
        """May block. After an OSError, the item is tried again."""

    def _prepare(self) -> None:
        """Open, if need be, and wait until the next item may go. It is chosen after this."""

    def _tend(self) -> None:
        """Called between items, and while there are none. It may raise an OSError too."""

    def _retry_s(self) -> float:
        return RETRY_S

    def _reset(self, error: OSError | None) -> None:
        """Close what a failure, or the end, has made useless."""

    def put(self, item: T, kind: str = "notice") -> None:
        with self._changed:
            self._count += 1
            self._queues[URGENCY[kind]].append((self._count, item))
            while sum(map(len, self._queues)) > self.capacity:
                next(queue for queue in reversed(self._queues) if queue).popleft()
                self.dropped += 1
            self._changed.notify()

    def close(self, deadline_s: float) -> None:
        """Write what is queued, until `deadline_s` on the monotonic clock."""
        with self._changed:
            self._closing = True
            self._changed.notify()
        self._thread.join(max(0.0, deadline_s - time.monotonic()))

    def _work(self) -> None:
        while True:
            try:
                self._tend()
                self._health.look()
                if self._wait():
                    self._prepare()
                    self._write_next()
                elif self._closing and not any(self._queues):
                    break
            except OSError as error:
                with contextlib.suppress(OSError):
                    self._reset(error)
                self._health.failed(f"cannot write, and will keep trying: {error}", error)
                if self._closing:
                    break
                with self._changed:
                    self._changed.wait_for(lambda: self._closing, self._retry_s())
        with contextlib.suppress(OSError):
            self._reset(None)

    def _wait(self) -> bool:
        with self._changed:
            self._changed.wait_for(lambda: self._closing or any(self._queues), IDLE_S)
            return any(self._queues)

    def _wait_for_alert(self, longest_s: float) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self._queues[URGENCY["alert"]], longest_s)

    def _write_next(self) -> None:
        with self._changed:
            waiting = [queue for queue in self._queues if queue]
            queue = waiting[0] if self.by_urgency else min(waiting, key=lambda q: q[0][0])
            entry = queue.popleft()
        try:
            self._write(entry[1])
        except OSError:
            with self._changed:
                queue.appendleft(entry)
            raise
        self._health.worked(f"writing again; {self.dropped} dropped so far")

    def _put_back(self, item: T, kind: str, number: int) -> None:
        """Before all others of its kind. `number` says that it was the nth to be put."""
        with self._changed:
            self._queues[URGENCY[kind]].appendleft((number, item))
