"""Any python-can driver. A thread does nothing but receive, so that timestamps stay honest."""

from __future__ import annotations

import contextlib
import difflib
import functools
import importlib
import inspect
import logging
import threading
import time
from abc import abstractmethod
from collections import deque
from collections.abc import Mapping
from typing import Any, Generic, TypeVar

import can

from firmware_py.config.settings import Settings
from firmware_py.errors import PirdError
from firmware_py.frames import FrameBatch
from firmware_py.sources.base import Delivery, Source, Unavailable

logger = logging.getLogger(__name__)

T = TypeVar("T")

MAX_QUEUED = 20_000  # frames; past it the newest are shed and counted
MAX_DRAINED = 2048
READ_TIMEOUT_S = 0.25


def open_bus(settings: Settings, mode: Mapping[str, Any] | None = None) -> can.BusABC:
    """As the driver opens it, which is able to send, unless the arguments in `mode` forbid it."""
    if settings.driver not in can.VALID_INTERFACES:
        known = ", ".join(sorted(can.VALID_INTERFACES))
        raise PirdError(f"python-can has no driver {settings.driver!r}; choose from {known}")
    options: dict[str, Any] = {"sleep_after_open": 0} if settings.driver == "slcan" else {}
    options |= {"bitrate": settings.bitrate} if settings.bitrate else {}
    options |= {**(settings.driver_options or {}), **(mode or {})}
    try:
        _check_options(settings.driver, frozenset(settings.driver_options or ()) - set(mode or ()))
        return can.Bus(settings.iface, settings.driver, ignore_config=True, **options)
    except (can.CanInterfaceNotImplementedError, ImportError, NameError) as error:
        raise PirdError(
            f"the {settings.driver} driver does not load ({error}); install it"
        ) from error
    except (TypeError, ValueError) as error:
        raise PirdError(f"the {settings.driver} driver refuses its settings: {error}") from error
    except PirdError:
        raise
    except Exception as error:  # vendors' libraries raise their own kinds for an absent device
        if isinstance(error.__cause__, ValueError):
            refusal = f"the {settings.driver} driver refuses its settings: {error.__cause__}"
            raise PirdError(refusal) from error
        raise Unavailable(str(error.__cause__ or error)) from error


@functools.cache  # so that it warns once, and not at every reconnection
def _check_options(driver: str, options: frozenset[str]) -> None:
    """Drivers ignore what they do not know, and a misspelt `listen_only` must not pass."""
    module, name = can.interfaces.BACKENDS[driver]
    bus = getattr(importlib.import_module(module), name)
    named = set(inspect.signature(bus.__init__).parameters) - {"self", "kwargs"}
    for option in sorted(options - named):
        if near := difflib.get_close_matches(option, named, 1, cutoff=0.8):
            raise PirdError(f"unknown key `driver_options.{option}`; did you mean `{near[0]}`?")
        # Some drivers take more than they name.
        logger.warning("the %s driver may ignore the option `%s`", driver, option)


class Threaded(Source, Generic[T]):
    """Queues whatever `_read` returns."""

    def __init__(self, bus: can.BusABC) -> None:
        self._bus = bus
        self._queue: deque[tuple[T, int, int]] = (
            deque()
        )  # an item, its frames, those shed before it
        self._queued = self._drained = self._shed = 0
        self._failure: Exception | None = None
        self._closing = False
        self._ready = threading.Event()
        self._thread = threading.Thread(target=self._receive, name="receiver", daemon=True)
        self._thread.start()

    @abstractmethod
    def _read(self) -> tuple[T, int] | None:
        """Block for READ_TIMEOUT_S at most. Return an item, and how many frames it holds."""

    @abstractmethod
    def _frames(self, items: list[T]) -> FrameBatch: ...

    def wait(self, timeout_s: float) -> None:
        if not self._queue:
            self._ready.wait(timeout_s)

    def drain(self) -> list[Delivery]:
        self._ready.clear()
        groups: list[tuple[list[T], int]] = []
        limit = self._drained + MAX_DRAINED
        while self._queue and self._drained < limit:
            item, frames, shed = self._queue.popleft()
            self._drained += frames
            if shed or not groups:
                groups.append(([], shed))
            groups[-1][0].append(item)
        if self._failure and not groups:
            raise Unavailable(str(self._failure.__cause__ or self._failure))
        return [Delivery(self._frames(items), shed) for items, shed in groups]

    def close(self) -> None:
        self._closing = True
        self._thread.join(2 * READ_TIMEOUT_S)
        with contextlib.suppress(Exception):  # an unplugged device cannot be shut down
            self._bus.shutdown()

    def _receive(self) -> None:
        try:
            while not self._closing:
                read = self._read()
                if read and self._queued - self._drained >= MAX_QUEUED:
                    self._shed += read[1]
                elif read:
                    self._queue.append((*read, self._shed))
                    self._queued, self._shed = self._queued + read[1], 0
                    self._ready.set()
        except Exception as error:  # whatever the driver raises, the cure is to reopen it
            self._failure = error
            self._ready.set()


class PythonCan(Threaded[can.Message]):
    _offset_us: int | None = None  # from the monotonic clock to the adapter's

    def now_us(self) -> int | None:
        if self._offset_us is None:
            return None
        return time.monotonic_ns() // 1000 + self._offset_us

    def _read(self) -> tuple[can.Message, int] | None:
        message = self._bus.recv(READ_TIMEOUT_S)
        if message is None:
            return None
        message.timestamp = message.timestamp or time.time()  # some drivers give none
        self._offset_us = round(message.timestamp * 1e6) - time.monotonic_ns() // 1000
        return message, 1

    def _frames(self, items: list[can.Message]) -> FrameBatch:
        return FrameBatch.from_messages(items)
