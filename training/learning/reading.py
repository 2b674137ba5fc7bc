"""From the captures that the user gave, in any order, to those that training reads, in one."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path, PurePath
from typing import NamedTuple

from firmware_py.cli.display import FIRST_DATE_S
from firmware_py.errors import LogError
from firmware_py.frames import US, FrameBatch
from firmware_py.host.wildcards import only_match
from firmware_py.logs import first_frame_us, read_log
from firmware_py.logs.drive_file import Seal, seal_of
from firmware_py.logs.pulled import drive_number, is_repeated, run_of_clip, run_of_drive
from firmware_py.model.features import WINDOW
from training.data.cache import Capture, cache_capture, file_identity
from training.data.marks import Unmarked
from training.data.truth import RECOVERY_S
from training.learning.cluster import for_workers
from training.learning.parallel import run_all

logger = logging.getLogger(__name__)

MIN_SHARE_IN_COMMON = 0.5
HEAVY_BYTES = 20 << 20


class Source(NamedTuple):
    name: str
    batches: Callable[[], Iterable[FrameBatch]]
    size: int = 0  # bytes on disk, as a measure of the work
    harmless: bool = False  # the user vouches for all of it
    first_us: Callable[[], int] | None = None  # of the file, where another bus may begin earlier
    seal: Seal | None = None  # of a drive that a gateway recorded
    path: Path | None = None

    @classmethod
    def of(cls, name: str, frames: FrameBatch) -> Source:
        return cls(name, partial(list, [frames]))


def log_sources(
    paths: Sequence[Path], channel: str | None, harmless: Sequence[Path]
) -> list[Source]:
    """`harmless` are among the paths, or come after them."""
    vouched = {path.resolve(): path for path in harmless}
    known = {path.resolve() for path in paths}
    return [
        Source(
            str(path),
            partial(read_log, for_workers(path), channel)
            if path.resolve() in vouched
            else Unmarked(for_workers(path), channel),
            path.stat().st_size if path.is_file() else 0,
            path.resolve() in vouched,
            partial(first_frame_us, for_workers(path)) if channel else None,
            seal_of(path) if path.is_file() else None,
            for_workers(path),
        )
        for path in (*paths, *(path for real, path in vouched.items() if real not in known))
    ]


def read_sources(
    sources: Sequence[Source], scratch: Path, once: bool = True
) -> tuple[list[Capture], set[str]]:
    """The captures, the oldest first; and the names of the harmless ones. `once` drops copies,
    which would vouch for each other in a held-out trial.
    """
    jobs = [(source, scratch / str(number)) for number, source in enumerate(sources)]
    results = run_all("reading", _read, jobs, sum(s.size for s in sources) > HEAVY_BYTES)
    read = [capture for capture, _, _ in results]
    for source, (capture, marked, left_out) in zip(sources, results, strict=True):
        if marked:
            what = f"those and the {RECOVERY_S:g} s after each, {left_out:,} in all, are left out"
            what = what if capture else "too little lies apart from them, so it is left out"
            logger.warning("%s marks %s frames as attacks; %s", source.name, f"{marked:,}", what)
    if not any(read) and any(marked for _, marked, _ in results):
        raise LogError("the captures are marked as attacks throughout; give benign drives")
    captures = sorted(filter(None, read), key=_age)
    if not captures:
        raise LogError(f"no capture has {WINDOW} frames; record with the ignition on")
    vouched = {c.digest for c, s in zip(read, sources, strict=True) if c and s.harmless}
    firsts, single = dict[str, Capture](), list[Capture]()
    for capture in sorted(captures, key=lambda capture: -capture.frames):
        # A drive that was pulled before its end is a copy of the beginning.
        run = run_of_drive(capture.name)
        keys = [capture.digest, *[f"{run} {drive_number(capture.name)}"] * bool(run)] * once
        if first := next((firsts[key] for key in keys if key in firsts), None):
            logger.warning("%s repeats the frames of %s, and is left out", capture.name, first.name)
        else:
            firsts |= dict.fromkeys(keys, capture)
            single.append(capture)
    spans = [(capture.name, capture.first_us, capture.last_us) for capture in captures]
    kept = [
        capture
        for capture in sorted(single, key=_age)
        if capture.digest in vouched or not is_repeated(capture.name, capture.last_us, spans)
    ]
    _warn_of_oddities(kept)
    return kept, {capture.name for capture in kept if capture.digest in vouched}


def _read(source: Source, stem: Path) -> tuple[Capture | None, int, int]:
    """With the frames that its file marks as attacks, and those that were left out for it."""
    capture, reader = _cache(source, stem), source.batches
    if capture and source.path:
        capture.identity = file_identity(only_match(source.path))
    if not (isinstance(reader, Unmarked) and reader.marked):
        return capture, 0, 0
    # The end of a stretch that was left out is no waking.
    return capture and replace(capture, wakings_us=[]), reader.marked, reader.left_out


def _cache(source: Source, stem: Path) -> Capture | None:
    """None for a gateway's own file with next to nothing in it, which nobody chose to give;
    and for one that is all attacks.
    """
    batches, head = iter(source.batches()), list[FrameBatch]()
    while (frames := sum(int(batch.is_data.sum()) for batch in head)) < WINDOW:
        if (batch := next(batches, None)) is None:
            break
        head.append(batch[batch.is_data])
    is_cut = isinstance(source.batches, Unmarked) and source.batches.marked
    if frames < WINDOW and (source.seal or run_of_clip(source.name) or is_cut):
        return None
    capture = cache_capture(source.name, chain(head, batches), stem)
    if frames < WINDOW:
        raise LogError(
            f"{capture.name} is too short: {frames} frames, where one window takes "
            f"{WINDOW}; leave it out, or record for longer"
        )
    if source.seal:
        capture.wakings_us += [capture.first_us] * source.seal.woke
        capture.slept = source.seal.slept
    return replace(capture, first_us=source.first_us()) if source.first_us else capture


def _age(capture: Capture) -> tuple[object, ...]:
    """By a gateway's number, by the date if the frames have one, and otherwise by the name."""
    words = re.split(r"(\d{1,18})", PurePath(capture.name).name, flags=re.ASCII)
    name = [int(word) if place % 2 else word for place, word in enumerate(words)]
    date_us = capture.first_us * (capture.first_us >= FIRST_DATE_S * US)
    return drive_number(capture.name), date_us, name, capture.digest, capture.name


def _warn_of_oddities(captures: Sequence[Capture]) -> None:
    longest = max(captures, key=lambda capture: capture.frames)
    for capture in captures:
        shared = len(capture.schedules.keys() & longest.schedules.keys())
        if shared < MIN_SHARE_IN_COMMON * min(len(capture.schedules), len(longest.schedules)):
            logger.warning(
                "%s has only %d IDs in common with %s; if it is of another bus, leave it out",
                *(capture.name, shared, longest.name),
            )
        if capture.clock_steps:
            logger.warning(
                "%s: the clock steps back %d time(s); each starts a new segment",
                *(capture.name, capture.clock_steps),
            )
