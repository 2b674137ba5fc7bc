"""The user's own labels: a small table beside a capture, with a row for each attack in it."""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Iterator
from pathlib import Path

from firmware_py.config.text import decode_text
from firmware_py.errors import PirdError
from firmware_py.frames import US, parse_id
from firmware_py.logs import LABELS_SUFFIX
from training.data.truth import Attack

MAX_BYTES, MAX_SECONDS = 1 << 20, 1e7
REQUIRED, OPTIONAL = ("start_s", "end_s"), ("can_id", "kind", "channel")


def labels_beside(log: Path) -> Path | None:
    """`drive.labels.csv`, for `drive.log` or `drive.log.gz`."""
    stems = (log.name.rsplit(".", parts)[0] for parts in range(3))
    candidates = (log.with_name(stem + LABELS_SUFFIX) for stem in stems)
    return next((path for path in candidates if path.is_file()), None)


def read_labels(path: Path, first_us: int) -> list[Attack]:
    """`first_us` is the time of the capture's first frame."""
    if path.stat().st_size > MAX_BYTES:
        raise PirdError(f"{path} is over {MAX_BYTES >> 20} MB; give one row for each attack")
    attacks = []
    for number, row in _rows(path):
        try:
            start_s, end_s = (_seconds(row.get(name, ""), name) for name in REQUIRED)
            if end_s < start_s:
                raise ValueError("end_s is before start_s")
            target = row.get("can_id", "")
            can_id = None if target.lower() in ("", "bus") else parse_id(target)
        except ValueError as error:
            raise PirdError(f"{path}, line {number}: {error}; mend it") from error
        times_us = (first_us + round(seconds * US) for seconds in (start_s, end_s))
        kind, channel = row.get("kind") or "attack", row.get("channel") or None
        attacks.append(Attack(kind, next(times_us), next(times_us), can_id, channel))
    return attacks


def _rows(path: Path) -> Iterator[tuple[int, dict[str, str]]]:
    """With their line numbers. A title may come before the headings, and the separator follows
    from those.
    """
    lines = decode_text(path.read_bytes()).splitlines()
    for at, line in enumerate(lines):
        for separator in ",;\t|" if REQUIRED[0] in line.lower() else "":
            names = [name.strip().strip('"').lower() for name in line.split(separator)]
            if set(REQUIRED) <= set(names):
                if unknown := [n for n in names if n and n not in (*REQUIRED, *OPTIONAL, "note")]:
                    known = ", ".join((*REQUIRED, *OPTIONAL, "note"))
                    raise PirdError(f"{path}, line {at + 1}: no column `{unknown[0]}`; use {known}")
                yield from _below(path, lines[at + 1 :], at + 1, separator, names)
                return
    raise PirdError(f"{path} has no line of headings; begin it with start_s,end_s,can_id,kind")


def _below(
    path: Path, lines: list[str], before: int, separator: str, names: list[str]
) -> Iterator[tuple[int, dict[str, str]]]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t")
    try:
        for cells in ([cell.strip() for cell in row] for row in reader):
            if any(cells[len(names) :]):
                raise csv.Error("more cells than headings")
            if any(cells) and not re.match(r"#(?![A-Z/0]+[!?]$|N/A$)", cells[0]):  # as in #NUM!
                yield before + reader.line_num, dict(zip(names, cells, strict=False))
    except csv.Error as error:
        raise PirdError(f"{path}, line {before + reader.line_num}: {error}; mend it") from error


def _seconds(text: str, name: str) -> float:
    try:
        seconds = float(text.replace(",", "."))
    except ValueError:
        seconds = math.nan
    if not 0 <= seconds <= MAX_SECONDS:
        raise ValueError(f"{name} is {text[:40]!r}, and must be seconds from the first frame")
    return seconds
