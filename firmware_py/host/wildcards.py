"""Expands `*` and `?` in a path, which the shells of Windows pass on as they are."""

from __future__ import annotations

import glob
from pathlib import Path

from firmware_py.errors import LogError


def matches(path: Path) -> list[Path]:
    """What a pattern matches, in order. A path that exists, or is no pattern, stands for itself."""
    text = str(path)
    if not ("*" in text or "?" in text) or path.exists():
        return [path]
    # A bracket is an ordinary character in a name, and Path.glob takes no absolute pattern.
    found = sorted(glob.glob(text.replace("[", "[[]")))  # noqa: PTH207
    if not found:
        raise LogError(f"no file matches {path}; check the folder and the pattern")
    return [Path(name) for name in found]


def only_match(path: Path) -> Path:
    """For where one file is wanted."""
    first, *others = matches(path)
    if others:
        raise LogError(f"{path} matches {len(others) + 1} files; name one, such as {first}")
    return first
