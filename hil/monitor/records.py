"""Records from a fleet: unwrapped from OCSF, checked, and told from those that came before."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator
from pathlib import Path

from firmware_py.events import MAX_LINE_BYTES, Event
from firmware_py.host.wildcards import matches
from firmware_py.logs.journal import read_journals
from firmware_py.logs.pulled import JOURNAL, LAST_STATUS

PRESENCE = "online"  # the topic, and here the kind of event, that says whether a gateway is there
STORED = "stored"  # a field that marks what a broker had kept, and so is no sign of life
MAX_RECORD_BYTES = 4 * MAX_LINE_BYTES  # OCSF repeats much of its event
MAX_VEHICLES, MAX_NAME = 10_000, 255
MAX_PAGES, PAGE_BITS = 512, 12  # for each vehicle; a page holds the numbers of about two hours


def unwrap(payload: bytes) -> Event | None:
    """None for whatever is no gateway's record."""
    try:
        found = json.loads(payload) if len(payload) <= MAX_RECORD_BYTES else None
    except (ValueError, RecursionError):
        return None
    if isinstance(found, dict) and "class_uid" in found:
        found = found.get("unmapped")
    if not (isinstance(found, dict) and is_name(found.get("vehicle"))):
        return None
    if "event" not in found and isinstance(found.get(PRESENCE), bool):
        return {"event": PRESENCE, **found}
    return found if isinstance(found.get("event"), str) else None


def is_name(value: object) -> bool:
    return isinstance(value, str) and 0 < len(value) <= MAX_NAME


class Repeats:
    """Remembers a bit for each `seq` of each run, for as long as an outbox may send it again."""

    def __init__(self) -> None:
        self._pages: dict[str, dict[tuple[str, int], int]] = {}

    def is_repeat(self, event: Event) -> bool:
        vehicle, run, seq = event.get("vehicle"), event.get("run"), event.get("seq")
        if not (type(vehicle) is type(run) is str and type(seq) is int):
            return False
        pages = self._pages.get(vehicle)
        if pages is None:
            if len(self._pages) >= MAX_VEHICLES:
                return False
            pages = self._pages[vehicle] = {}
        page, bit = (run[:MAX_NAME], seq >> PAGE_BITS), 1 << seq % (1 << PAGE_BITS)
        seen = pages.pop(page, 0)
        pages[page] = seen | bit  # which is now the newest
        if len(pages) > MAX_PAGES:
            del pages[next(iter(pages))]
        return bool(seen & bit)


def gateways_in(paths: Iterable[Path]) -> list[Path]:
    """A folder above those that were pulled stands for each of them."""
    given = (match for pattern in paths for match in matches(pattern))
    return [
        own
        for path in given
        for own in sorted(inner.parent for inner in path.glob(f"*/{JOURNAL}/")) or [path]
    ]


def read_gateways(paths: Iterable[Path]) -> Iterator[Event | str]:
    """Each one's kept heartbeat, and then its journal. Each event names its vehicle: as the
    heartbeat does, or else by the folder.
    """
    folders: dict[str, Path] = {}
    for path in paths:
        yield from _read_gateway(path, folders)


def _read_gateway(path: Path, folders: dict[str, Path]) -> Iterator[Event | str]:
    """`folders` has the names so far."""
    own = path.resolve() if path.is_dir() else path.resolve().parent
    own = own.parent if own.name == JOURNAL else own
    kept = next(filter(Path.is_file, (path / JOURNAL / LAST_STATUS, path / LAST_STATUS)), None)
    status = None
    if kept:
        with kept.open("rb") as file:
            status = unwrap(file.read(MAX_RECORD_BYTES))
        if not status:
            yield f"skipped {kept}, which is damaged"
        elif folders.setdefault(status["vehicle"], own) != own:  # as boards' host names may be
            status["vehicle"] = f"{status['vehicle']} in {own.name}"[:MAX_NAME]
        yield from [status] if status else []
    named: Event = {key: status[key] for key in ("vehicle", "iface") if status and key in status}
    named = named or {"vehicle": own.name[:MAX_NAME] or "?"}
    if not kept or any(kept.parent.glob("*.jsonl")):
        for item in read_journals([path]):
            yield item if isinstance(item, str) else {**named, **item}
