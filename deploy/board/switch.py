"""Switches to another release.

The release is tried first, from unit files under /run that hide the installed ones. Only once it
has started and stayed up does one rename make it current. So a power cut at any moment comes back
to a release that worked, and if this program is killed, a timer ends the trial.
"""

from __future__ import annotations

import contextlib
import os
import re
import time
from pathlib import Path

from .files import link_atomically, write_atomically
from .system import (
    CURRENT,
    PREVIOUS,
    ROOT,
    Failure,
    attempt,
    kernel_name,
    links_of,
    run,
    say,
    target_of,
)

GATEWAY, CAN = "pird-gateway.service", "pird-can.service"
TRIAL_UNITS = ROOT / "run/systemd/system"
INSTALLED_UNITS = ROOT / "usr/local/lib/systemd/system"  # /run outranks this, but not /etc
DEADMAN = "pird-deadman"
DEADMAN_S = 300
STAY_UP_S = 4


def switch_to(release: Path) -> None:
    before = CURRENT.resolve() if CURRENT.exists() else None
    if before and any(_interfaces(before).values()) and not any(_interfaces(release).values()):
        iface = " or ".join(_interfaces(release))
        raise Failure(f"{iface} does not exist here, unlike the interface in use; check --iface")
    say(f"Starting release {release.name}.")
    _disarm()
    run(
        "systemd-run",
        f"--unit={DEADMAN}",
        f"--on-active={DEADMAN_S}",
        "sh",
        release / "pird",
        "abandon",
    )
    try:
        _try(release)
        _commit(release, before)
    except (Failure, OSError) as error:
        cause = _last_error() or error
        abandon()
        _disarm()
        outcome = f"release {before.name} is running again" if before else "nothing is installed"
        raise Failure(
            f"release {release.name} did not start ({cause}); {outcome}; "
            f"see `journalctl -u {GATEWAY}`"
        ) from error
    _end_trial()
    _disarm()
    say(f"Release {release.name} is running.")


def abandon() -> None:
    """End a trial, and run the current release again."""
    _end_trial()
    attempt("systemctl", "restart" if CURRENT.exists() else "stop", GATEWAY)


def _try(release: Path) -> None:
    for unit in (GATEWAY, CAN):
        text = (release / "board" / unit).read_text().replace("/opt/pird/current", str(release))
        write_atomically(TRIAL_UNITS / unit, text.encode())
    run("systemctl", "daemon-reload")
    run("systemctl", "start", CAN)  # an interface that refuses its settings fails the trial too
    run("systemctl", "restart", GATEWAY)
    started = _state()
    time.sleep(STAY_UP_S)
    if _state() != started or "ActiveState=active" not in started:
        raise Failure("it did not stay up")


def _commit(release: Path, before: Path | None) -> None:
    for unit in (GATEWAY, CAN):
        link_atomically(INSTALLED_UNITS / unit, CURRENT / "board" / unit)
    link_atomically(
        ROOT / "etc/systemd/system/multi-user.target.wants" / GATEWAY, INSTALLED_UNITS / GATEWAY
    )
    # After going back to a release whose command checks for no weakening, the newer one stays.
    keep_newer = before and _reviews_changes(before) and not _reviews_changes(release)
    link_atomically(ROOT / "usr/local/bin/pird", (PREVIOUS if keep_newer else CURRENT) / "pird")
    if before:
        link_atomically(PREVIOUS, before)
    os.sync()
    link_atomically(CURRENT, release)
    os.sync()


def _reviews_changes(release: Path) -> bool:
    return (release / "board/changes.py").exists()


def _interfaces(release: Path) -> dict[str, bool]:
    """Whether each is there."""
    return {link["iface"]: bool(kernel_name(link)) for link in links_of(target_of(release))}


def _last_error() -> str | None:
    """What the services themselves said, which is more use than systemctl's message."""
    with contextlib.suppress(Failure, OSError):
        said = run("journalctl", "-u", GATEWAY, "-u", CAN, "--since=-5min", "--output=cat")
        if errors := re.findall(r"^error: (.*)", said, re.MULTILINE):
            return str(errors[-1])
    return None


def _state() -> list[str]:
    return run("systemctl", "show", "--property=ActiveState,MainPID", GATEWAY).split()


def _end_trial() -> None:
    for unit in (GATEWAY, CAN):
        (TRIAL_UNITS / unit).unlink(missing_ok=True)
    run("systemctl", "daemon-reload")


def _disarm() -> None:
    attempt("systemctl", "stop", f"{DEADMAN}.timer")
    attempt("systemctl", "reset-failed", f"{DEADMAN}.timer", f"{DEADMAN}.service")
