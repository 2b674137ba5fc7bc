"""Runs jobs side by side, here or on a Dask cluster, and follows their progress."""

from __future__ import annotations

import logging
import os
import socket
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import joblib
from threadpoolctl import threadpool_limits

from firmware_py.config import reading
from firmware_py.host import progress
from firmware_py.host.disk import scratch_folder
from training.learning import cluster

T = TypeVar("T")

MAX_WORKERS = 4  # each holds a few hundred MB at its peak
HEAVY_FRAMES = 1_000_000  # one pass over more than these is worth starting processes
PACKAGES = ("firmware_py", "training")


def run_all(
    label: str, job: Callable[..., T], arguments: Sequence[tuple[Any, ...]], heavy: bool
) -> list[T]:
    return list(run_each(label, job, arguments, heavy))


def run_each(
    label: str, job: Callable[..., T], arguments: Sequence[tuple[Any, ...]], heavy: bool
) -> Iterator[T]:
    """The results in order. Processes are slow to start, so only `heavy` work gets them."""
    workers = max(1, min(len(arguments), joblib.cpu_count(), MAX_WORKERS))
    pool: Callable[[Iterable[Any]], Iterable[Any]] = partial(_on_threads, workers)
    if cluster.is_in_use():
        with joblib.parallel_config("dask"):
            pool = joblib.Parallel(-1, batch_size=1, return_as="generator")
    elif heavy:
        with joblib.parallel_config("loky", inner_max_num_threads=1):
            pool = joblib.Parallel(workers, return_as="generator")
    caller, told = _this_process(), reading.current()
    with ExitStack() as stack:
        stack.enter_context(progress.stage(label))
        shares = _Shares(
            stack.enter_context(scratch_folder()) if progress.is_followed() else None,
            len(arguments),
        )
        stack.enter_context(progress.watching(shares.mean))
        results = pool(
            joblib.delayed(_work)(caller, _as_told, (told, partial(shares.put, number), job, own))
            for number, own in enumerate(arguments)
        )
        for number, (result, warnings) in enumerate(results):
            shares.put(number, 1)
            for name, text in warnings:
                logging.getLogger(name).warning("%s", text)
            yield result


class _Shares:
    """How far each job has come, as a byte of a file. A cluster's workers may not reach it."""

    def __init__(self, folder: Path | None, jobs: int) -> None:
        self._path = folder / "shares" if folder else None
        if self._path:
            self._path.write_bytes(bytes(jobs))

    def put(self, job: int, share: float) -> None:
        if self._path:
            with suppress(OSError), self._path.open("r+b") as file:
                file.seek(job)
                file.write(bytes([int(0xFF * share)]))

    def mean(self) -> float:
        shares = self._path.read_bytes() if self._path else b""
        return sum(shares) / 0xFF / max(len(shares), 1)


def _on_threads(workers: int, calls: Iterable[tuple[Any, Any, Any]]) -> Iterator[Any]:
    """After a failure it waits for the running jobs, or onnxruntime aborts as Python exits."""
    if workers == 1:
        yield from (call(*args) for call, args, _ in calls)
        return
    with ThreadPoolExecutor(workers) as pool:
        yield from pool.map(lambda own: own[0](*own[1]), calls)


def _as_told(
    told: reading.Reading, report: progress.Report, job: Callable[..., T], args: tuple[Any, ...]
) -> T:
    with reading.using(told), progress.reporting_to(report):
        return job(*args)


def _work(
    caller: str, job: Callable[..., T], args: tuple[Any, ...]
) -> tuple[T, list[tuple[str, str]]]:
    """Elsewhere, nobody sees the log, so its warnings come back with the result."""
    if caller == _this_process():
        return job(*args), []
    threadpool_limits(1)  # which keeps sums in one order; it stays, as other jobs may be running
    collector = _Collector()
    logging.getLogger().addHandler(collector)
    try:
        return job(*args), collector.warnings
    finally:
        logging.getLogger().removeHandler(collector)


def _this_process() -> str:
    return f"{socket.gethostname()} {os.getpid()}"


class _Collector(logging.Handler):
    """The project's warnings from this thread."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.warnings: list[tuple[str, str]] = []
        self._thread = threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self._thread and record.name.startswith(PACKAGES):
            self.warnings.append((record.name, record.getMessage()))
