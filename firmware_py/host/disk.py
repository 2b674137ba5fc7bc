"""Writing to a disk that may be full: whole files or none, and errors that name the folder."""

from __future__ import annotations

import errno
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from firmware_py.errors import PirdError

FULL = (errno.ENOSPC, errno.EDQUOT)
OTHER_TMPDIR = "set TMPDIR to a folder on another disk"


@contextmanager
def needing_room(folder: Path, other_remedy: str = "") -> Iterator[None]:
    """A failed write names no file, so the caller says where it was writing."""
    try:
        yield
    except OSError as error:
        if error.errno not in FULL:
            raise
        remedy = "make room there" + (other_remedy and f", or {other_remedy}")
        raise PirdError(f"the disk of {folder.absolute()} is full; {remedy}") from error


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """A temporary folder, for work that writes nowhere else."""
    try:
        parent = Path(tempfile.gettempdir())
    except FileNotFoundError as error:  # it lists the folders that it could not write to
        raise PirdError(f"{error.strerror}; make room in one, or {OTHER_TMPDIR}") from error
    with needing_room(parent, OTHER_TMPDIR), tempfile.TemporaryDirectory(prefix="pird-") as name:
        yield Path(name)


def write_whole(path: Path, content: bytes, flag: str) -> None:
    """Write the file that `flag` named. After a failure, an earlier file is as it was."""
    with needing_room(path.parent, f"give {flag} a file on another disk"):
        if path.exists() and not path.is_file():  # a pipe or a device must not be replaced
            path.write_bytes(content)
            return
        real = path.resolve()  # a link stays a link
        draft = real.with_name(f".{real.name}.{os.getpid()}")
        try:
            with draft.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            if real.exists() and real.stat().st_mode != draft.stat().st_mode:
                shutil.copymode(real, draft)
            draft.replace(real)
        except BaseException:
            draft.unlink(missing_ok=True)
            raise
