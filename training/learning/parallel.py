"""Runs jobs side by side, with a progress bar on a terminal."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import joblib
from tqdm import tqdm

T = TypeVar("T")

MAX_WORKERS = 4  # each holds a few hundred MB at its peak


def run_all(
    label: str, job: Callable[..., T], arguments: Sequence[tuple[Any, ...]], heavy: bool
) -> list[T]:
    """Processes are slow to start, so only `heavy` work gets them. The rest gets threads."""
    workers = max(1, min(len(arguments), joblib.cpu_count(), MAX_WORKERS))
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        pool = joblib.Parallel(workers, None if heavy else "threading", return_as="generator")
    results = pool(joblib.delayed(job)(*args) for args in arguments)
    return list(tqdm(results, label, len(arguments), leave=False, disable=None))
