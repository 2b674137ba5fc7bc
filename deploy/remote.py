"""A board reached through the system's ssh, with the user's own keys and configuration."""

from __future__ import annotations

import re
import shlex
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from deploy.packaging.hardware import PYTHONS
from deploy.packaging.kit import FOLDER
from firmware_py.errors import PirdError

SSH_FAILED = 255
COMMAND = '"${PIRD_ROOT:-}/opt/pird/current/pird"'

_DESTINATION = re.compile(r"([\w.][\w.+-]*@)?[\w.:\[][\w.:%\[\]-]*", re.ASCII)
_SCRATCH = re.compile(r"/[\w./-]+", re.ASCII)
_AS_ROOT = 'if [ "$(id -u)" = 0 ]; then as_root=; else as_root=sudo; fi; $as_root sh'


class Remote:
    def __init__(self, destination: str, options: Sequence[str], scratch: Path) -> None:
        if not _DESTINATION.fullmatch(destination):
            raise PirdError(
                f"{destination!r} is not like USER@HOST; give one such as pi@gateway.local"
            )
        self._destination = destination
        # One connection serves every step, so a password is asked for once.
        shared = ["ControlMaster=auto", f"ControlPath={scratch}/ssh", "ControlPersist=20"]
        usual = ["ConnectTimeout=15", "ServerAliveInterval=15"]
        self._ssh = ["ssh", *(f"-o{option}" for option in [*options, *shared, *usual])]

    def system(self) -> str:
        version = self._run("python3 -c 'import sys; print(*sys.version_info[:2], sep=\".\")'", b"")
        for system, python in PYTHONS.items():
            if version == python:
                return system
        raise PirdError(
            f"{self._destination} has Python {version!r}; it needs one of {', '.join(PYTHONS)}"
        )

    def install(self, kit: bytes) -> None:
        """The installer starts only once the whole kit has arrived."""
        unpack = "d=$(mktemp -d /var/tmp/pird-XXXXXX) || exit; "
        unpack += 'if tar -xzf - -C "$d"; then echo "$d"; else rm -rf "$d"; exit 1; fi'
        scratch = self._run(unpack, kit)
        if not _SCRATCH.fullmatch(scratch):
            raise PirdError(f"{self._destination} answered {scratch[:80]!r} in place of a folder")
        folder = shlex.quote(scratch)
        self._run(
            f"trap '' HUP; {_AS_ROOT} {folder}/{FOLDER}/pird install; "
            f"s=$?; rm -rf {folder}; exit $s"
        )

    def roll_back(self) -> None:
        self._run(f"{_AS_ROOT} {COMMAND} rollback")

    def close(self) -> None:
        subprocess.run([*self._ssh, "-Oexit", "--", self._destination], capture_output=True)

    def _run(self, script: str, stdin: bytes | None = None) -> str:
        """With `stdin`, return the last line printed. Without, share the terminal, for sudo."""
        terminal = ["-t"] if stdin is None and sys.stdin.isatty() else []
        command = [*self._ssh, *terminal, "--", self._destination, f"sh -c {shlex.quote(script)}"]
        done = subprocess.run(
            command, input=stdin, stdout=None if stdin is None else subprocess.PIPE
        )
        if done.returncode == SSH_FAILED:
            raise PirdError(
                f"ssh to {self._destination} failed; check the address, and `ssh` by hand"
            )
        if done.returncode:
            raise PirdError(
                f"it failed on {self._destination}, as it says above; nothing was switched"
            )
        return ((done.stdout or b"").decode(errors="replace").strip().splitlines() or [""])[-1]
