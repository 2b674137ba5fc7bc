"""The boot partition of a Raspberry Pi OS card: checking it, and planning its changes."""

from __future__ import annotations

import logging
import re
import shutil
from importlib import resources
from pathlib import Path

from deploy.board import bootfiles
from deploy.board.changes import FLAG
from deploy.packaging.kit import describe, unix_text, with_this_installer
from firmware_py.errors import PirdError

logger = logging.getLogger(__name__)

FIRST_BOOKWORM = "2023-10"  # earlier systems mount the partition at /boot
SPARE_BYTES = 2 << 20
SCRIPT = "/boot/firmware/pird/firstboot.sh"
# firstboot.sh removes these same words. systemd runs the script by making it the default target,
# unless /etc names one, as on a desktop or a used card. So the boot asks for both by name, and is
# an ordinary one, with the system's own first-boot services.
HOOK = (
    f"systemd.run={SCRIPT}",
    "systemd.run_success_action=none",
    "systemd.run_failure_action=none",
    "systemd.wants=multi-user.target",
    "systemd.wants=kernel-command-line.service",
)

_IMAGER_HOOK = re.compile(r"systemd\.run=/boot(/firmware)?/firstrun\.sh")
_IMAGER_CLEAN_UP = re.compile(r"^(?=.*\brm\b.*firstrun\.sh\s*$|exit 0\s*\Z)", re.MULTILINE)


def check(boot: Path) -> None:
    if not boot.is_dir():
        raise PirdError(f"{boot} is not a folder; mount the card's boot partition, and give that")
    kernels = {path.name for path in boot.glob("kernel*.img")}
    if not (kernels and (boot / "config.txt").is_file() and (boot / "cmdline.txt").is_file()):
        raise PirdError(
            f"{boot} is not a Raspberry Pi OS boot partition: it lacks config.txt, cmdline.txt or "
            "a kernel; give the card's `bootfs`"
        )
    # A 32-bit system has the 64-bit kernel too, but only it has these.
    narrow = kernels & {"kernel.img", "kernel7.img", "kernel7l.img"}
    if narrow or re.search(r"^arm_64bit=0", bootfiles.read(boot / "config.txt"), re.MULTILINE):
        raise PirdError(
            f"{boot} is 32-bit, which onnxruntime is not built for; write a 64-bit image"
        )
    issue = bootfiles.read(boot / "issue.txt") if (boot / "issue.txt").is_file() else ""
    if (date := re.search(r"\d{4}-\d\d", issue)) and date[0] < FIRST_BOOKWORM:
        raise PirdError(f"{boot} is older than Bookworm; write a Bookworm or Trixie image")


def system_of(boot: Path) -> str | None:
    """Each system's fresh image grows its root partition in its own way."""
    words = bootfiles.read(boot / "cmdline.txt").split()
    if "init=/usr/lib/raspberrypi-sys-mods/firstboot" in words:
        return "bookworm"
    return "trixie" if "resize" in words or (boot / "user-data").is_file() else None


def plan(boot: Path, kit: bytes, allow_weakening: bool = False) -> dict[Path, bytes]:
    """The files to write, in an order that leaves a card that boots if it is cut short."""
    target = describe(kit)
    if not target["config"]:
        raise PirdError(
            f"the kit is for {target['board']}, which has no such card; use `pird push`"
        )
    if (system := system_of(boot)) not in (None, target["system"]):
        raise PirdError(
            f"the card is {system} and the kit {target['system']}; build it with --os {system}"
        )
    if system is None:
        logger.warning(
            "cannot tell the card's system; this kit installs on %s only, and --os chooses another",
            target["system"],
        )
    if missing := bootfiles.missing_overlays(boot, target["config"]):
        raise PirdError(
            f"{boot} has no {' or '.join(missing)}, which the kit's hardware needs; check --board "
            "and --hat, or write a newer image"
        )
    for warning in bootfiles.conflicts(boot, target["config"]):
        logger.warning("%s", warning)
    script = unix_text(resources.files("deploy").joinpath("firstboot.sh").read_bytes())
    edits = bootfiles.edits(boot, target["config"])
    cmdline = _without_our_hook(edits.pop(boot / "cmdline.txt"))
    if _IMAGER_HOOK.search(cmdline) and (boot / "firstrun.sh").is_file():
        edits[boot / "firstrun.sh"] = _with_our_step(bootfiles.read(boot / "firstrun.sh"))
    elif "systemd.run=" in cmdline:
        raise PirdError(
            f"{boot}/cmdline.txt already runs a script at boot; boot it once, then `push`"
        )
    else:
        first, _, rest = cmdline.partition("\n")  # the firmware reads the first line alone
        cmdline = " ".join([first.rstrip(), *HOOK]) + "\n" + rest
    wanted = {
        boot / "pird/flags": f"{FLAG}\n".encode() * allow_weakening,  # for `pird install`
        boot / "pird/kit.tar.gz": with_this_installer(kit),
        boot / "pird/firstboot.sh": script,
    }
    wanted |= bootfiles.with_backups({**edits, boot / "cmdline.txt": cmdline})
    changes = {
        path: new for path, new in wanted.items() if not path.exists() or path.read_bytes() != new
    }
    needed, free = sum(map(len, changes.values())) + SPARE_BYTES, shutil.disk_usage(boot).free
    if changes and free < needed:
        raise PirdError(
            f"{boot} has {free >> 20} MB free and needs {(needed >> 20) + 1}; make room"
        )
    return changes


def _without_our_hook(cmdline: str) -> str:
    """Whichever release wrote it. A word like ours that comes before it is the user's."""
    before, found, after = cmdline.partition(HOOK[0])
    for word in HOOK[1:]:
        after = re.sub(rf" {re.escape(word)}(?!\S)", "", after, count=1)
    return before.removesuffix(" ") + after if found else cmdline


def _with_our_step(firstrun: str) -> str:
    """Imager's script removes every hook when it ends, so ours runs from inside it.

    The initramfs cuts that script off where it deletes itself: our line must come before.
    """
    line = f"sh {SCRIPT} || true\n"
    if line in firstrun:
        return firstrun
    end = _IMAGER_CLEAN_UP.search(firstrun)
    at = end.start() if end else len(firstrun)
    return firstrun[:at].removesuffix("\n") + "\n" + line + firstrun[at:]
