"""Prints a fleet's table again and again: in place on a terminal, or one by one in a pipe."""

from __future__ import annotations

import json
import shutil
import sys
import time
from typing import TYPE_CHECKING

from firmware_py.cli import printable
from firmware_py.cli.display import wants_colour
from firmware_py.events import Event
from firmware_py.logs.journal import SKIPPED
from hil.monitor import overview
from hil.monitor.fleet import Fleet

if TYPE_CHECKING:
    from hil.monitor.broker import Subscriber

TERMINAL_S, PIPE_S = 1.0, 60.0
FIRST_S = 1.0  # for the broker to send what it has kept
HOME, ERASE_LINE, ERASE_BELOW, NO_WRAP, WRAP = "\x1b[H", "\x1b[K", "\x1b[J", "\x1b[?7l", "\x1b[?7h"


class Screen:
    def __init__(
        self,
        window_s: float,
        as_json: bool,
        every_s: float | None,
        broker: Subscriber | None,
        has_history: bool,
    ) -> None:
        self._fleet, self._as_json, self._broker = Fleet(window_s), as_json, broker
        self._in_place = bool(broker) and sys.stdout.isatty() and not as_json
        self._every_s = every_s or (TERMINAL_S if self._in_place else PIPE_S)
        self._since_s = None if has_history else round(time.time(), 3)
        self._due_s = time.monotonic() + FIRST_S
        self._remark = ""

    def take(self, item: Event | str, live: bool) -> None:
        if not isinstance(item, str):
            self._fleet.take(item, time.time(), live)
        elif live or item.startswith(SKIPPED):
            self._remark = printable(item)
            if not self._in_place:
                print(f"warning: {self._remark}", file=sys.stderr)

    def update(self) -> None:
        if time.monotonic() >= self._due_s:
            self.close()
            self._due_s = time.monotonic() + self._every_s

    def close(self) -> None:
        state = self._fleet.snapshot(time.time())
        state |= {"since": self._since_s, "connected": self._broker and self._broker.connected}
        if self._as_json:
            print(json.dumps(state, separators=(",", ":")), flush=True)
        elif self._in_place:
            height = shutil.get_terminal_size().lines - 2
            lines = [*overview.lines(state, wants_colour(sys.stdout), height), self._remark]
            page = "".join(f"{line}{ERASE_LINE}\n" for line in lines)
            print(f"{NO_WRAP}{HOME}{page}{ERASE_BELOW}{WRAP}", end="", flush=True)
        else:
            lines = overview.lines(state, wants_colour(sys.stdout))
            print(*lines, *[""] * bool(self._broker), sep="\n", flush=True)
