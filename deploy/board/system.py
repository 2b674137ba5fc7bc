"""The board itself: where things go, and its commands."""

from __future__ import annotations

import contextlib
import json
import os
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

ROOT = Path(os.environ.get("PIRD_ROOT") or "/")  # like DESTDIR: another one is for tests
HOME, STATE = ROOT / "opt/pird", ROOT / "var/lib/pird"
CURRENT, PREVIOUS, RELEASES = HOME / "current", HOME / "previous", HOME / "releases"
USER = "pird"  # the service runs as this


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


def links_of(target: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The target as each of its interfaces has it."""
    return [{**target, **channel} for channel in target.get("channels") or [{}]]


def describe_links(target: Mapping[str, Any]) -> str:
    return " and ".join(
        (f"{link['bus']} on " if "bus" in link else "")
        + f"{link['iface']} at {link['bitrate']}"
        + (f"/{link['data_bitrate']}" if link["data_bitrate"] else "")
        + " bit/s"
        for link in links_of(target)
    )


def kernel_name(link: Mapping[str, Any]) -> str | None:
    """What the kernel calls it on this boot, if it is there."""
    if link.get("device"):
        return next(
            (path.name for path in ROOT.glob(f"sys/bus/*/devices/{link['device']}/net/*")), None
        )
    iface: str = link["iface"]  # an absolute one is a device's path
    return iface if (ROOT / "sys/class/net" / iface).exists() else None
