"""What a release needs of the system: a user, a free UART, overlays, and a hook for its adapter."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from . import bootfiles, unit
from .files import link_atomically, write_atomically
from .switch import CAN, INSTALLED_UNITS
from .system import ROOT, STATE, Failure, attempt, links_of, run, say, target_of
from .system import USER as USER

BOOT = ROOT / "boot/firmware"


def add_user() -> None:
    users = ROOT / "etc/sysusers.d/pird.conf"
    write_atomically(users, f'u {USER} - "PIRD Gateway"\n'.encode())
    run("systemd-sysusers", users)
    STATE.mkdir(parents=True, exist_ok=True)
    run("chown", f"{USER}:", STATE)


def check_overlays(release: Path) -> None:
    if (BOOT / "config.txt").is_file():
        missing = " or ".join(bootfiles.missing_overlays(BOOT, target_of(release)["config"]))
        if missing:
            raise Failure(f"{BOOT} has no {missing}; check --board and --hat, or update the system")


def claim_hardware(release: Path) -> None:
    """Done once the release has started, so that a bad one changes nothing outside itself."""
    target = target_of(release)
    getty = f"serial-getty@{Path(target['serial']).resolve().name}.service"
    for service in (getty, *target["mask"]):
        attempt("systemctl", "mask", "--now", service)
    unit.drop_stale_metrics(release)
    if target["driver"] == "socketcan":
        _hook_links(links_of(target))
    if target["config"] and (BOOT / "config.txt").is_file():
        changes = bootfiles.with_backups(bootfiles.edits(BOOT, target["config"]))
        for path, content in changes.items():
            write_atomically(path, content)
        if changes:
            say("The boot settings changed: reboot for the CAN hardware and the UART.")


def _hook_links(links: list[dict[str, Any]]) -> None:
    """A controller that appears late, or is plugged in again, is brought up then."""
    rules = ""
    for link in links:
        if device := link.get("device"):
            rules += f'ACTION=="add", SUBSYSTEM=="net", KERNELS=="{device}", '
            rules += f'TAG+="systemd", ENV{{SYSTEMD_WANTS}}+="{CAN}"\n'
        else:
            wants = f"etc/systemd/system/sys-subsystem-net-devices-{link['iface']}.device.wants"
            link_atomically(ROOT / wants / CAN, INSTALLED_UNITS / CAN)
    if rules:
        write_atomically(ROOT / "etc/udev/rules.d/80-pird-can.rules", rules.encode())
    run("systemctl", "daemon-reload")
