"""Reads the events that a gateway kept in its journal, or that `scan` printed to a file."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

from firmware_py.errors import PirdError
from firmware_py.events import Event, decode
from firmware_py.host.wildcards import matches
from hil.monitor.link import MAX_LINE_BYTES

MAX_BAD_LINES = 100  # before the first event; after that many, it is no journal


def journal_files(paths: Iterable[Path]) -> Iterator[Path]:
    """A folder's files in the order written. It may be one that `deploy pull` filled."""
    for path in (match for pattern in paths for match in matches(pattern)):
        if not path.is_dir():
            yield path
        elif found := [*path.glob("*.jsonl"), *path.glob("journal/*.jsonl")]:
            yield from sorted(found, key=lambda file: (_number(file), file.name))
        else:
            raise PirdError(f"{path} holds no journal; give the folder with events-*.jsonl")


def read_journals(paths: Iterable[Path]) -> Iterator[Event | str]:
    """Events, and remarks on restarts and damage. A journal has no heartbeats, so `seq` skips."""
    run = None
    for path in list(journal_files(paths)):
        events = damaged = 0
        with path.open("rb") as file:
            for line in filter(bytes.strip, iter(partial(file.readline, MAX_LINE_BYTES), b"")):
                if (event := decode(line) or _unsealed(line)) is None:
                    damaged += 1
                    if damaged > MAX_BAD_LINES and not events:
                        break
                    continue
                if event.get("run") != run:
                    run = event.get("run")
                    yield f"run {run}" if run else "a scan"
                events += 1
                yield event
        if damaged and not events and (damaged > 1 or line.endswith(b"\n")):
            raise PirdError(f"{path} holds no events; give a journal, or use `scan` for a capture")
        if damaged:
            yield f"skipped {damaged} damaged line(s) in {path.name}"


def _number(path: Path) -> int:
    found = re.search(r"\d+", path.name)
    return int(found[0]) if found else 0


def _unsealed(line: bytes) -> Event | None:
    try:
        event = json.loads(line)
    except (ValueError, RecursionError):
        return None
    if not isinstance(event, dict) or "crc" in event:
        return None
    return event if isinstance(event.get("event"), str) and type(event.get("t")) is float else None
