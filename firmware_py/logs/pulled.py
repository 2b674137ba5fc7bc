"""The names of what a gateway keeps, and of the folders in which `pird pull` puts it."""

from __future__ import annotations

import re
from collections.abc import Iterable
from pathlib import Path, PurePath

JOURNAL, CAPTURES, DRIVES = "journal", "captures", "drives"
LAST_STATUS = "status.json"  # in the journal's folder

# A second file of one number, from a card that was written anew, has a mark after the rest.
_CLIP = re.compile(r"frames-(?:anomaly-)?\d{6,}-([0-9a-f]{8})-\d+[\w-]*\.log(?:\.gz)?", re.ASCII)
_DRIVE = re.compile(r"drive-(\d{6,})-([0-9a-f]{8})\.log[\w-]*(?:\.gz)?", re.ASCII)


def run_of_clip(name: str) -> str | None:
    """A clip holds the frames around an incident. None if this is no clip's name."""
    found = _CLIP.fullmatch(PurePath(name).name)
    return found[1] if found else None


def run_of_drive(name: str) -> str | None:
    found = _DRIVE.fullmatch(PurePath(name).name)
    return found[2] if found else None


def drive_number(name: str) -> int:
    """It orders a gateway's drives, as a board's clock cannot. 0 for any other capture."""
    found = _DRIVE.fullmatch(PurePath(name).name)
    return int(found[1]) if found else 0


def is_repeated(name: str, last: float, spans: Iterable[tuple[str, float, float]]) -> bool:
    """Whether this is a clip that ends within a drive. `spans` are names, beginnings and ends."""
    run = run_of_clip(name)
    return bool(run) and any(run_of_drive(n) == run and a <= last <= b for n, a, b in spans)


def journal_of(folder: Path) -> Path | None:
    """The folder with the journal, if this one was pulled, or is the captures' beside it."""
    beside = [folder.resolve().parent / JOURNAL] * (folder.name in (CAPTURES, DRIVES))
    places = folder / JOURNAL, folder, *beside
    return next((place for place in places if any(place.glob("events-*.jsonl"))), None)


def pulled_inside(folder: Path) -> str | None:
    """The remedy, if this is the folder above those that were pulled."""
    inner = min(folder.glob(f"*/{JOURNAL}"), default=None)
    return f"give each gateway's own folder, such as {inner.parent}" if inner else None


def log_folders(folder: Path) -> list[Path]:
    """Where the logs are: in the folder itself, unless it is one that was pulled."""
    patterns = f"{DRIVES}/drive-*", f"{CAPTURES}/frames-*"
    pulled = [(folder / pattern).parent for pattern in patterns if any(folder.glob(pattern))]
    return pulled or [folder]
