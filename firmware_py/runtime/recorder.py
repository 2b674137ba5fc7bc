"""Writes live buses to a candump log, through the gateway's own receive path."""

from __future__ import annotations

import gzip
import logging
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from firmware_py import sources
from firmware_py.config.settings import Settings
from firmware_py.errors import PirdError
from firmware_py.events import Event, event
from firmware_py.logs.candump import bus_name, format_lines
from firmware_py.runtime.receiver import NOT_SILENT
from firmware_py.runtime.signals import Signals
from firmware_py.runtime.watch import Watch, in_turn
from firmware_py.sources.base import Source

logger = logging.getLogger(__name__)

SYNC_S = 1.0  # the most that a power cut costs
PROGRESS_S = 10.0


def record(path: Path, name: str, open_source: Callable[[], Source], seconds: float) -> Event:
    """One bus."""
    return record_buses(path, [Watch(None, Settings(iface=name), open_source, _warn)], seconds)


def watch_of(bus: str | None, settings: Settings) -> Watch:
    return Watch(bus, settings, partial(sources.open_source, settings), _warn)


def record_buses(path: Path, watches: Sequence[Watch], seconds: float) -> Event:
    """Until the time is up or a signal comes. Returns the summary."""
    signals, frames, dropped = Signals(), dict.fromkeys(watches, 0), 0
    with _new_log(path) as write:
        try:
            for watch in watches:
                watch.receiver.connect(0.0)
            for watch in (watch for watch in watches if watch.receiver.is_opening):
                watch.receiver.connect()
            names = ", ".join(watch.name for watch in watches)
            logger.info("Recording %s to %s; stop with Ctrl-C.", names, path)
            end_s, progress_s = time.monotonic() + seconds, time.monotonic() + PROGRESS_S
            stopping = False
            while not stopping:
                stopping = signals.stop or signals.reload or time.monotonic() >= end_s
                last = [(watch, 0.0) for watch in watches]
                for watch, wait_s in (
                    last if stopping else in_turn(watches, max(0.0, end_s - time.monotonic()))
                ):
                    batches = watch.receiver.poll(wait_s)
                    write(
                        b"".join(format_lines(batch, bus_name(watch.name)) for batch, _ in batches)
                    )
                    frames[watch] += sum(int(batch.is_data.sum()) for batch, _ in batches)
                    dropped += sum(lost or 0 for _, lost in batches)
                if time.monotonic() >= progress_s:
                    logger.info("%d frames, %d dropped", sum(frames.values()), dropped)
                    progress_s += PROGRESS_S
        finally:
            for watch in watches:
                watch.receiver.report_losses(now=True)
                watch.receiver.close()
    if not any(watch.receiver.has_connected for watch in watches):
        raise PirdError(f"{names} never came up, so nothing was recorded; check --iface")
    for watch in (watch for watch, count in frames.items() if not count):
        logger.warning("no frames came on %s; `pird doctor` may say why", watch.name)
    now_us = watches[0].receiver.now_us()
    return event("summary", now_us, frames=sum(frames.values()), alerts=0, dropped=dropped)


def _warn(reason: str, detail: str, **_: object) -> None:
    if reason != NOT_SILENT:  # the receiver logs that one itself
        logger.warning("%s", detail)


@contextmanager
def _new_log(path: Path) -> Iterator[Callable[[bytes], None]]:
    """Compressed if the name ends in .gz. If nothing is written, no file is left."""
    if path.exists():
        raise PirdError(f"{path} exists; choose another --out")
    file = path.open("xb", buffering=0)
    packer = (
        gzip.GzipFile(fileobj=file, mode="wb", compresslevel=3) if path.suffix == ".gz" else None
    )
    synced_s, empty = time.monotonic(), True

    def write(lines: bytes) -> None:
        nonlocal synced_s, empty
        empty &= not lines
        while lines:
            lines = lines[(packer or file).write(lines) :]
        if time.monotonic() - synced_s >= SYNC_S:
            (packer or file).flush()
            os.fsync(file.fileno())
            synced_s = time.monotonic()

    try:
        with file:
            try:
                yield write
            finally:
                if packer:
                    packer.close()
    except OSError as error:
        raise PirdError(
            f"cannot write to {path.absolute().parent} ({error.strerror}); make room there, or "
            f"give --out a file on another disk; what was recorded so far is kept in {path.name}"
        ) from error
    finally:
        if empty:
            path.unlink()
