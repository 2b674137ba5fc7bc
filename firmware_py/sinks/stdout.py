"""Events on standard output."""

from __future__ import annotations

import os

from firmware_py.sinks.base import Sink

STDOUT = 1


class Stdout(Sink[bytes]):
    name = "stdout"

    def _write(self, item: bytes) -> None:
        while item:  # unbuffered: a lock held by a blocked thread would hang Python's exit
            item = item[os.write(STDOUT, item) :]
