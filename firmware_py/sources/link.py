"""What the kernel knows of a SocketCAN link. Its mode is set with `ip link`, not by a socket."""

from __future__ import annotations

import json
import subprocess
from collections.abc import Mapping
from typing import Any

IP_TIMEOUT_S = 5  # well within the service's watchdog
WITHOUT_A_BUS = ("vcan", "vxcan")

Link = Mapping[str, Any]


def describe(name: str) -> Link | None:
    """None if the link does not exist, or `ip` cannot say."""
    command = ["ip", "-json", "-details", "-statistics", "link", "show", "dev", name]
    try:
        done = subprocess.run(command, capture_output=True, timeout=IP_TIMEOUT_S)
        link: Link = json.loads(done.stdout)[0]
    except (OSError, subprocess.TimeoutExpired, ValueError, LookupError):
        return None
    return link


def controller(link: Link) -> Mapping[str, Any]:
    """Its state, modes and bit timing. A virtual link has none."""
    details: Mapping[str, Any] = link.get("linkinfo", {}).get("info_data", {})
    return details


def is_virtual(link: Link) -> bool:
    return link.get("linkinfo", {}).get("info_kind") in WITHOUT_A_BUS


def is_listen_only(link: Link) -> bool:
    return "LISTEN-ONLY" in controller(link).get("ctrlmode", [])


def why_not_silent(name: str, link: Link | None) -> str | None:
    if link is None:
        return f"cannot tell whether {name} is listen-only; install iproute2, which has `ip`"
    if is_virtual(link) or is_listen_only(link):
        return None
    return (
        f"{name} is not listen-only, so it acknowledges frames; take it down and run "
        f"`ip link set {name} up type can listen-only on`, or add --bench on a bench"
    )
