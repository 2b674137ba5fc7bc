"""A bar with per cent and time left, which stays below whatever else is printed."""

from __future__ import annotations

import shutil
import sys
import threading
import time
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from typing import Any

from tqdm import tqdm
from tqdm.contrib import DummyTqdmFile

FORMAT = "{desc} {percentage:3.0f}% |{bar}| {elapsed} so far, {remaining} left"


class ProgressBar(ExitStack):
    def __init__(self, label: str, from_s: float) -> None:
        """`from_s` is on the monotonic clock."""
        super().__init__()
        self._label, self._from_s, self._lock = label, from_s, threading.Lock()
        self._bar: Any = None

    def show(self, share: float) -> None:
        """It never goes back. Before any work is done, ssh may still ask for a password."""
        with self._lock:
            if self._bar is not None:
                self._bar.update(max(share - self._bar.n, 0))
            elif share > 0 and time.monotonic() >= self._from_s:
                self._open(share)

    def _open(self, share: float) -> None:
        columns, rows = shutil.get_terminal_size()
        self._bar = self.enter_context(
            tqdm(
                desc=self._label,
                total=1.0,
                initial=share,
                bar_format=FORMAT,
                ncols=min(columns or 80, 100) - 1,
                nrows=rows or 24,
                miniters=0,
                smoothing=0,
                leave=False,
            )
        )
        above: Any = DummyTqdmFile
        self.enter_context(redirect_stderr(above(sys.stderr)))
        if sys.stdout.isatty():
            self.enter_context(redirect_stdout(above(sys.stdout)))
