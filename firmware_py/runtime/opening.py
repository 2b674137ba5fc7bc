"""Opens a source on a thread of its own, as an adapter may take long to answer, or to close."""

from __future__ import annotations

import threading
from collections.abc import Callable

from firmware_py.sources.base import Source


def close_apart(source: Source) -> threading.Thread:
    closing = threading.Thread(target=source.close, name="closer", daemon=True)
    closing.start()
    return closing


class Opening:
    def __init__(self, open_source: Callable[[], Source], after: threading.Thread | None) -> None:
        """`after` is closing the same device."""
        self._outcome: Source | Exception | None = None
        self._thread = threading.Thread(
            target=self._open, args=(open_source, after), name="opener", daemon=True
        )
        self._thread.start()

    def result(self, timeout_s: float | None) -> Source | None:
        """None while it is under way. It raises what the driver raised."""
        self._thread.join(timeout_s)
        if isinstance(self._outcome, Exception):
            raise self._outcome
        return self._outcome

    def _open(self, open_source: Callable[[], Source], after: threading.Thread | None) -> None:
        if after:
            after.join()
        try:
            self._outcome = open_source()
        except Exception as error:
            self._outcome = error
