"""A Raspberry Pi's config.txt and cmdline.txt, with the user's own settings left as they are."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

BEGIN, END = "# begin pird-gateway", "# end pird-gateway"
BACKUP_SUFFIX = ".before-pird"

_BLOCK = re.compile(rf"^{BEGIN}.*?^{END}[^\n]*\n?", re.MULTILINE | re.DOTALL)
_CAN_OVERLAY = re.compile(r"dtoverlay=(mcp251|[\w-]*-can-fd-hat)")
_SERIAL_CONSOLE = re.compile(r"console=(serial0|ttyAMA0|ttyS0)(,.*)?")


def read(path: Path) -> str:
    return path.read_bytes().decode("latin-1")  # every byte survives being written back


def edits(boot: Path, lines: Sequence[str]) -> dict[Path, str]:
    """Both files as they should be: with these lines, and without a console on the UART."""
    config = read(boot / "config.txt")
    newline = "\r\n" if "\r\n" in config else "\n"
    # [all] ends the user's last filter, and the bare dtoverlay= the scope of their last overlay.
    block = newline.join([BEGIN, "[all]", "dtoverlay=", *lines, "dtoverlay=", END, ""])
    if _BLOCK.search(config):
        config = _BLOCK.sub(lambda _: block, config, count=1)
    else:
        config += newline * (bool(config) and not config.endswith("\n")) + block
    cmdline = read(boot / "cmdline.txt")
    first, _, rest = cmdline.partition("\n")  # the firmware reads the first line alone
    words = [word for word in first.split() if not _SERIAL_CONSOLE.fullmatch(word)]
    if words != first.split():
        cmdline = " ".join(words) + "\n" + rest
    return {boot / "config.txt": config, boot / "cmdline.txt": cmdline}


def with_backups(texts: Mapping[Path, str]) -> dict[Path, bytes]:
    """The files that change, each after a copy of its original unless there is one already."""
    changes = {}
    for path, text in texts.items():
        backup = path.with_name(path.name + BACKUP_SUFFIX)
        if text != read(path):
            if not backup.exists():
                changes[backup] = path.read_bytes()
            changes[path] = text.encode("latin-1")
    return changes


def missing_overlays(boot: Path, lines: Sequence[str]) -> list[str]:
    """The firmware skips these without a word."""
    files = [f"overlays/{name}.dtbo" for name in _overlays(lines)]
    return [file for file in files if not (boot / file).is_file()]


def conflicts(boot: Path, lines: Sequence[str]) -> list[str]:
    own = _BLOCK.sub("", read(boot / "config.txt")).split()
    clashing = [line for line in own if _CAN_OVERLAY.match(line) and line not in lines]
    missing = missing_overlays(boot, lines)
    found = [f"{file} is not on the card, so it will not load" for file in missing]
    if any(map(_CAN_OVERLAY.match, lines)):
        found += [
            f"config.txt also has `{line}`; remove it if it is the same chip" for line in clashing
        ]
    return found


def _overlays(lines: Sequence[str]) -> list[str]:
    return [match[1] for line in lines if (match := re.match(r"dtoverlay=([\w-]+)", line))]
