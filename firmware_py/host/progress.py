"""How far long work has come. Work reports its own share, and needs to know nothing of the whole.

Only `shown` draws anything: on a terminal, and if tqdm is installed, which a gateway's is not.
"""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from importlib.util import find_spec
from itertools import accumulate
from typing import NamedTuple, TypeVar

T = TypeVar("T")
Report = Callable[[float], None]  # a share of some work, from 0 to 1

LOOK_S = 0.2  # between looks at work that cannot report


class _Scope(NamedTuple):
    report: Report
    stages: Mapping[str, tuple[float, float]]  # if there are any, only work inside one counts


_scope: ContextVar[_Scope | None] = ContextVar("progress", default=None)


def is_followed() -> bool:
    return _scope.get() is not None


def report(share: float) -> None:
    """Of the innermost part."""
    if (scope := _scope.get()) and not scope.stages:
        scope.report(min(share, 1.0))


@contextmanager
def _entered(scope: _Scope | None) -> Iterator[None]:
    before = _scope.get()
    _scope.set(scope)
    try:
        yield
    finally:
        _scope.set(before)


def reporting_to(target: Report) -> AbstractContextManager[None]:
    """For work on another thread, or in another process."""
    return _entered(_Scope(target, {}))


def _within(outer: Report, start: float, end: float) -> AbstractContextManager[None]:
    return reporting_to(lambda share: outer(start + share * (end - start)))


def part(start: float, end: float) -> AbstractContextManager[None]:
    """The work inside is this much of the work around it."""
    scope = _scope.get()
    return _within(scope.report, start, end) if scope and not scope.stages else nullcontext()


def each(items: Sequence[T], sizes: Sequence[float] | None = None) -> Iterator[T]:
    """The body of a loop over these is a part for each."""
    edges = [0, *accumulate(sizes if sizes and any(sizes) else [1] * len(items))]
    for number, item in enumerate(items):
        with part(edges[number] / edges[-1], edges[number + 1] / edges[-1]):
            yield item
            report(1)


def stages(sizes: Mapping[str, float]) -> AbstractContextManager[None]:
    """The work inside has these stages, in this order."""
    if (scope := _scope.get()) is None:
        return nullcontext()
    edges = [edge / sum(sizes.values()) for edge in (0, *accumulate(sizes.values()))]
    return _entered(
        _Scope(scope.report, {n: (edges[i], edges[i + 1]) for i, n in enumerate(sizes)})
    )


def stage(name: str) -> AbstractContextManager[None]:
    scope = _scope.get()
    return (
        _within(scope.report, *scope.stages[name])
        if scope and name in scope.stages
        else nullcontext()
    )


@contextmanager
def watching(measure: Callable[[], float]) -> Iterator[None]:
    """For a caller that only waits: `measure` gives the share that is done."""
    scope, ended = _scope.get(), threading.Event()
    if scope is None:
        yield
        return

    def look() -> None:
        with _entered(scope):
            while not ended.wait(LOOK_S):
                report(measure())

    (thread := threading.Thread(target=look, name="progress", daemon=True)).start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
    report(measure())


@contextmanager
def shown(label: str, after_s: float = 0.0) -> Iterator[None]:
    """A bar on standard error, from the first report that comes `after_s` or later."""
    if is_followed() or not (sys.stderr.isatty() and find_spec("tqdm")):
        yield
        return
    from firmware_py.host.progress_bar import ProgressBar

    with ProgressBar(label, time.monotonic() + after_s) as bar, reporting_to(bar.show):
        yield
