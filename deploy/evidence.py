"""Unpacks a board's journal, captures and drives, beside those that were fetched before."""

from __future__ import annotations

import hashlib
import logging
import re
import tarfile
import zlib
from collections import Counter
from pathlib import Path

from firmware_py.errors import PirdError
from firmware_py.events import decode
from firmware_py.host.disk import write_whole
from firmware_py.logs.drive_file import intact, seal_of
from firmware_py.logs.pulled import DRIVES, JOURNAL

logger = logging.getLogger(__name__)

TRACK = "track"
MAX_FILE_BYTES = 1 << 30
MAX_BYTES = 8 << 30

# The board may have been broken into, so no other name is taken from it.
_NAME = re.compile(
    r"journal/events-(anomaly-)?\d+\.jsonl|captures/frames-(anomaly-)?\d+[\w-]{0,40}\.log"
    r"|journal/track-\d+-[0-9a-f]{8}\.json|drives/drive-\d+-[0-9a-f]{8}\.log\.gz",
    re.ASCII,
)


def drives_in(out: Path) -> list[Path]:
    return sorted(out.glob(f"{DRIVES}/drive-*.gz"))


def listing(out: Path) -> bytes:
    """The drives that are here, as the board would list them."""
    lines = (f"{DRIVES}/{path.name} {path.stat().st_size}\n" for path in drives_in(out))
    return "".join(lines).encode(errors="replace")


def recorded_s(out: Path) -> int:
    return sum(seal.seconds for seal in map(seal_of, drives_in(out)) if seal)


def unpack(archive: Path, out: Path) -> tuple[Counter[str], Counter[str]]:
    """For `journal`, `captures`, `track` and `drives`: the files that came, and the new ones."""
    found, new, size = Counter[str](), Counter[str](), 0
    try:
        with tarfile.open(archive) as files:
            for member in files:
                size += member.size
                if member.size > MAX_FILE_BYTES or size > MAX_BYTES:
                    raise PirdError("the board sent more than any quota allows; check it by hand")
                file = member.isreg() and _NAME.fullmatch(member.name) and files.extractfile(member)
                if file:
                    is_page = member.name.startswith(f"{JOURNAL}/{TRACK}")
                    kind = TRACK if is_page else member.name.partition("/")[0]
                    keep = {TRACK: _keep_page, DRIVES: _keep_drive}.get(kind, _keep)
                    found[kind] += 1
                    new[kind] += keep(out / member.name, file.read())
    except (tarfile.TarError, EOFError, zlib.error) as error:
        raise PirdError(f"the evidence did not arrive whole ({error}); pull again") from error
    return found, new


def _keep_drive(path: Path, content: bytes) -> bool:
    content, damaged = intact(content)
    if damaged:
        logger.warning("%s: %d damaged part(s) of a few seconds are left out", path.name, damaged)
    return _keep(path, content)


def _keep_page(path: Path, content: bytes) -> bool:
    """The gateway writes a page anew as its counts grow. A damaged one replaces none."""
    if path.exists() and (path.read_bytes() == content or not decode(content)):
        return False
    path.parent.mkdir(parents=True, exist_ok=True)
    write_whole(path, content, "--out")
    return True


def _keep(path: Path, content: bytes) -> bool:
    """A file that has grown is replaced. Another with the same number gets a new name."""
    first_line = hashlib.sha256(content.partition(b"\n")[0]).hexdigest()[:8]
    whole = hashlib.sha256(content).hexdigest()[:8]
    for mark in ("", f"-{first_line}", f"-{first_line}-{whole}"):
        place = path.with_stem(path.stem + mark)
        earlier = place.read_bytes() if place.exists() else b""
        if earlier.startswith(content):
            return False
        if content.startswith(earlier):
            place.parent.mkdir(parents=True, exist_ok=True)
            write_whole(place, content, "--out")
            return True
    raise PirdError(f"{place} holds something else; choose another --out")
