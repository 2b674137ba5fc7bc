"""A progress bar light enough for a replay's inner loop, and free of the [train] extra."""

from __future__ import annotations

import sys

from firmware_py.cli import printable

WIDTH = 30


class Bar:
    """Drawn only on a terminal, and only when it changes."""

    def __init__(self, label: str) -> None:
        self._label, self._percent = printable(label)[:44], -1
        self._shown = sys.stderr.isatty()

    def __call__(self, share: float) -> None:
        if self._shown and int(100 * share) != self._percent:
            self._percent = int(100 * share)
            bar = "#" * round(WIDTH * share)
            print(
                f"\r{self._label} [{bar:{WIDTH}}] {self._percent}%",
                end="",
                file=sys.stderr,
                flush=True,
            )

    def clear(self) -> None:
        if self._shown:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
