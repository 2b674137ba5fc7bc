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
from firmware_py.logs.pulled import CAPTURES, DRIVES, JOURNAL, LAST_STATUS

logger = logging.getLogger(__name__)

TRACK = "track"
MAX_FILE_BYTES = 1 << 30
MAX_BYTES = 8 << 30

_STATUS = f"{JOURNAL}/{LAST_STATUS}"
# The board may have been broken into, so no other name is taken from it.
_NAME = re.compile(
    r"journal/events-(anomaly-)?\d+\.jsonl|captures/frames-(anomaly-)?\d+[\w-]{0,40}\.log"
    r"|journal/track-\d+-[0-9a-f]{8}\.json|drives/drive-\d+-[0-9a-f]{8}\.log\.gz"
    rf"|{re.escape(_STATUS)}",
    re.ASCII,
)
_MARK = re.compile(r"(-[0-9a-f]{8}){1,2}(?=\.jsonl$)")  # that `_keep` adds to a journal's name


def drives_in(out: Path) -> list[Path]:
    return sorted(out.glob(f"{DRIVES}/drive-*.gz"))


def _files_in(out: Path) -> list[str]:
    """The names of those from the journal's folder and the captures'."""
    found = (
        f"{part}/{path.name}" for part in (JOURNAL, CAPTURES) for path in out.glob(f"{part}/*")
    )
    return sorted(name for name in found if (out / name).is_file())


def _kind_of(name: str) -> str:
    is_page, is_status = name.startswith(f"{JOURNAL}/{TRACK}"), name == _STATUS
    return TRACK if is_page else LAST_STATUS if is_status else name.partition("/")[0]


def kept_in(out: Path) -> Counter[str]:
    """For `journal`, `captures` and `track`, how many files are here."""
    return Counter(
        _kind_of(name) for name in _files_in(out) if _NAME.fullmatch(_MARK.sub("", name))
    )


def listing(out: Path) -> bytes:
    """What is here, as the board would list it: drives by their size, and the rest by content."""
    lines = [f"{DRIVES}/{path.name} {path.stat().st_size}\n" for path in drives_in(out)]
    for name in _files_in(out):
        digest = hashlib.sha256((out / name).read_bytes()).hexdigest()
        lines.append(f"{digest}  {_MARK.sub('', name)}\n")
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
                    kind = _kind_of(member.name)
                    keepers = {TRACK: _keep_page, DRIVES: _keep_drive, LAST_STATUS: _replace}
                    keep = keepers.get(kind, _keep)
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
    return _replace(path, content)


def _replace(path: Path, content: bytes) -> bool:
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
            return _replace(place, content)
    raise PirdError(f"{place} holds something else; choose another --out")
