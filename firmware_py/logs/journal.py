"""Reads the events that a gateway kept in its journal, or that `scan` printed to a file."""

from __future__ import annotations

import json
import re
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain
from pathlib import Path

from firmware_py.errors import PirdError
from firmware_py.events import MAX_LINE_BYTES, Event, decode
from firmware_py.host.wildcards import matches
from firmware_py.logs.pulled import JOURNAL

SKIPPED = "skipped"  # begins a remark on damage
MAX_BAD_LINES = 100  # before the first event; after that many, it is no journal


def journal_files(paths: Iterable[Path]) -> Iterator[Path]:
    """A folder's files in the order written. It may be one that `pird pull` filled."""
    for path in (match for pattern in paths for match in matches(pattern)):
        if not path.is_dir():
            yield path
        elif found := [*path.glob("*.jsonl"), *path.glob(f"{JOURNAL}/*.jsonl")]:
            yield from sorted(found, key=lambda file: (_number(file), file.name))
        else:
            raise PirdError(f"{path} holds no journal; give the folder with events-*.jsonl")


def read_journals(paths: Iterable[Path]) -> Iterator[Event | str]:
    """Events, and remarks on restarts and damage. A journal has no heartbeats, so `seq` skips."""
    run = None
    for item in _in_order(list(journal_files(paths))):
        if not isinstance(item, str) and item.get("run") != run:
            run = item.get("run")
            yield f"run {run}" if run else "a scan"
        yield item


def _in_order(files: list[Path]) -> Iterator[Event | str]:
    """A gateway keeps anomalies in files of their own. They go back among their run's events."""
    apart = [path for path in files if path.name.startswith("events-anomaly-")]
    waiting, run = defaultdict[object, deque[Event]](deque), None
    for item in chain.from_iterable(map(_read, apart)):
        if isinstance(item, str):
            yield item
        else:
            waiting[str(item.get("run"))].append(item)
    for item in chain.from_iterable(_read(path) for path in files if path not in apart):
        if not isinstance(item, str):
            if str(item.get("run")) != run:
                yield from waiting.pop(run, ())
                run = str(item.get("run"))
            while waiting[run] and _seq(waiting[run][0]) < _seq(item):
                yield waiting[run].popleft()
        yield item
    yield from waiting.pop(run, ())
    yield from chain.from_iterable(waiting.values())


def _seq(event: Event) -> int:
    return seq if isinstance(seq := event.get("seq"), int) else 0


def _read(path: Path) -> Iterator[Event | str]:
    events = damaged = 0
    with path.open("rb") as file:
        for line in filter(bytes.strip, iter(partial(file.readline, MAX_LINE_BYTES), b"")):
            if event := decode(line) or _unsealed(line):
                events += 1
                yield event
                continue
            damaged += 1
            if damaged > MAX_BAD_LINES and not events:
                break
    if damaged and not events and (damaged > 1 or line.endswith(b"\n")):
        raise PirdError(f"{path} holds no events; give a journal, or use `scan` for a capture")
    if damaged:
        yield f"{SKIPPED} {damaged} damaged line(s) in {path.name}"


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
