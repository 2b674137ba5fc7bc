"""The board itself: where things go, and its commands."""

from __future__ import annotations

import contextlib
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

ROOT = Path(os.environ.get("PIRD_ROOT") or "/")  # like DESTDIR: another one is for tests
HOME, STATE = ROOT / "opt/pird", ROOT / "var/lib/pird"
CURRENT, PREVIOUS, RELEASES = HOME / "current", HOME / "previous", HOME / "releases"


class Failure(Exception):
    """Shown as one `error:` line."""


def say(text: str) -> None:
    """The work goes on even if the connection that was showing it has gone."""
    with contextlib.suppress(OSError):
        os.write(sys.stdout.fileno(), text.encode() + b"\n")


def run(*command: object, cwd: Path | None = None) -> str:
    words = [str(word) for word in command]
    done = subprocess.run(words, cwd=cwd, capture_output=True, text=True, stdin=subprocess.DEVNULL)
    if done.returncode:
        cause = (done.stderr.strip().splitlines() or [f"exit status {done.returncode}"])[-1]
        raise Failure(cause.removeprefix("error: "))
    return done.stdout.strip()


def attempt(*command: object) -> bool:
    try:
        run(*command)
    except (Failure, OSError):
        return False
    return True


def target_of(release: Path) -> dict[str, Any]:
    target: dict[str, Any] = json.loads((release / "target.json").read_bytes())
    return target
