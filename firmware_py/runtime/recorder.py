"""Writes a live bus to a candump log, through the gateway's own receive path."""

from __future__ import annotations

import gzip
import logging
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from firmware_py.errors import PirdError
from firmware_py.events import Event, event
from firmware_py.logs.candump import bus_name, format_lines
from firmware_py.runtime.receiver import NOT_SILENT, Receiver
from firmware_py.runtime.signals import Signals
from firmware_py.sources.base import Source

logger = logging.getLogger(__name__)

SYNC_S = 1.0  # the most that a power cut costs
PROGRESS_S = 10.0


def record(path: Path, name: str, open_source: Callable[[], Source], seconds: float) -> Event:
    """Until the time is up or a signal comes. Returns the summary."""
    signals, bus = Signals(), bus_name(name)
    receiver = Receiver(name, open_source, _warn)
    frames = dropped = 0
    with _new_log(path) as write:
        try:
            receiver.connect()
            logger.info("Recording %s to %s; stop with Ctrl-C.", name, path)
            end_s, progress_s = time.monotonic() + seconds, time.monotonic() + PROGRESS_S
            stopping = False
            while not stopping:
                stopping = signals.stop or signals.reload or time.monotonic() >= end_s
                batches = receiver.poll(0.0 if stopping else max(0.0, end_s - time.monotonic()))
                write(b"".join(format_lines(batch, bus) for batch, _ in batches))
                frames += sum(int(batch.is_data.sum()) for batch, _ in batches)
                dropped += sum(lost or 0 for _, lost in batches)
                if time.monotonic() >= progress_s:
                    logger.info("%d frames, %d dropped", frames, dropped)
                    progress_s += PROGRESS_S
            receiver.report_losses(now=True)
        finally:
            receiver.close()
    if not receiver.has_connected:
        raise PirdError(f"{name} never came up, so nothing was recorded; check --iface")
    if not frames:
        logger.warning("no frames came; `python -m firmware_py doctor` may say why")
    return event("summary", receiver.now_us(), frames=frames, alerts=0, dropped=dropped)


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
