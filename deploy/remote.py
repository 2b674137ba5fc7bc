"""A board reached through the system's ssh, with the user's own keys and configuration."""

from __future__ import annotations

import contextlib
import math
import os
import re
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

from deploy.board.changes import FLAG
from deploy.packaging.hardware import PYTHONS
from deploy.packaging.kit import FOLDER, installer_kit, with_this_installer
from firmware_py.errors import PirdError
from firmware_py.host import progress
from firmware_py.logs.pulled import CAPTURES, DRIVES, JOURNAL
from firmware_py.runtime.calendar import TOLD
from firmware_py.runtime.state_files import encode_state

SSH_FAILED = 255
MAX_SAID_BYTES = 1 << 16
MIN_FOLLOWED_BYTES = 1 << 12  # no kit is smaller, and no password larger
COMMAND = '"${PIRD_ROOT:-}/opt/pird/current/pird"'
STATE = '"${PIRD_ROOT:-}/var/lib/pird"'

_DESTINATION = re.compile(r"([\w.][\w.+-]*@)?[\w.:\[][\w.:%\[\]-]*", re.ASCII)
_SCRATCH = re.compile(r"/[\w./-]+", re.ASCII)
# One line, and no sudo: the current release, the one on trial if any, and the service's state.
_STATE = (
    f'now=$(readlink "$(dirname {COMMAND})"); unit=pird-gateway.service; '
    'trial=$(grep -os -m 1 "releases/[0-9]*" "${PIRD_ROOT:-}/run/systemd/system/$unit"); '
    'echo "current=${now##*/} trial=${trial##*/} $(systemctl is-active $unit)"'
)
_PACK = {
    # By content, as a card that was written anew uses the same names again.
    "evidence": f"find {JOURNAL} {CAPTURES} -maxdepth 1 -type f -exec sha256sum {{}} + "
    '2>/dev/null | grep -vxFf "$1/have" | cut -d" " -f3 | tar -cz',
    DRIVES: f"find {DRIVES} -maxdepth 1 -type f -printf '%p %s\\n' 2>/dev/null | "
    'grep -vxFf "$1/have" | cut -d" " -f1 | tar -c',
}
_FOR_PUSH = "push once with `--ask-password --updates-by USER`, and later pushes need none"
_FOR_WEAKENING = f"{FLAG} always needs it, so add --ask-password"
_FOR_PULL = "add --ask-password, or pull from one board in a terminal"
_NO_ROOM = "the files could not be packed; make room in /var/tmp"


def _date() -> str:
    return encode_state(seconds=int(time.time()))


def _tell_date() -> str:
    """A command for root, which gives a gateway without a clock this workstation's date."""
    content, path = shlex.quote(_date()), f"{STATE}/{TOLD}"
    # The folder is the gateway's own, so root follows no link that it finds there.
    return f"(umask 022; set -C; rm -f {path}; echo {content} >{path}) 2>/dev/null"


def check_destination(destination: str) -> None:
    if not _DESTINATION.fullmatch(destination):
        raise PirdError(f"{destination!r} is not like USER@HOST; give one such as pi@gateway.local")


class _Failed(PirdError):
    """A command on the board, or the connection to it."""


class Remote:
    def __init__(
        self,
        destination: str,
        options: Sequence[str],
        scratch: Path,
        show: Callable[[str], None] | None = None,
        password: str | None = None,
    ) -> None:
        """With `show`, nobody is asked for a password, and it gets what the board says.
        `password` is for sudo.
        """
        check_destination(destination)
        self.destination, self._show, self._password = destination, show, password
        # One connection serves every step, so a password is asked for once.
        shared = ["ControlMaster=auto", f"ControlPath={scratch}/ssh", "ControlPersist=20"]
        if sys.platform == "win32":  # its ssh cannot share one
            shared = []
        usual = ["ConnectTimeout=15", "ServerAliveInterval=15", *["BatchMode=yes"] * bool(show)]
        self._ssh = ["ssh", *(f"-o{option}" for option in [*options, *shared, *usual])]

    def system(self) -> str:
        version = self._run("python3 -c 'import sys; print(*sys.version_info[:2], sep=\".\")'", b"")
        for system, python in PYTHONS.items():
            if version == python:
                return system
        raise PirdError(
            f"{self.destination} has Python {version!r}; it needs one of "
            + ", ".join(f"{system} ({python})" for system, python in PYTHONS.items())
        )

    def install(self, kit: bytes, allow_weakening: bool = False) -> None:
        self._run_from(with_this_installer(kit), "install", allow_weakening)

    def roll_back(self, allow_weakening: bool = False) -> None:
        """With this release's command, as the board's own may not check for a weakening."""
        self._run_from(installer_kit(), "rollback", allow_weakening)

    def fetch_evidence(self, archive: Path, drives: Path | None = None, have: bytes = b"") -> None:
        """Write the board's journal and captures to a file, as a tar archive; and to another its
        drives. What `have` lists stays there: see `evidence.listing`.

        Root packs them first, because sudo may need a terminal, which would garble an archive.
        """
        receive = 'd=$(mktemp -d /var/tmp/pird-XXXXXX) && cat >"$d/have" && echo "$d"'
        with progress.part(0, 0):
            folder = shlex.quote(self._scratch(receive, have))
        wanted = {"evidence": archive} | ({DRIVES: drives} if drives else {})
        pack = (
            f'cd {STATE} || {{ echo "error: no gateway is installed here" >&2; exit 2; }}; '
            f"{_tell_date()}; "
        ) + " && ".join(
            # A file that grows meanwhile makes tar exit 1, and the quota may take another.
            f'{{ {_PACK[name]} --ignore-failed-read -f - -T - 2>/dev/null >"$1/{name}"; '
            f'[ $? -le 1 ] || {{ echo "error: {_NO_ROOM}" >&2; exit 2; }}; '
            f'chown "$2" "$1/{name}"; }}'
            for name in wanted
        )
        try:
            self._run_as_root(f'sh -c {shlex.quote(pack)} - {folder} "$(id -u)"', _FOR_PULL)
            with progress.shown("fetching"):
                self._fetch({f"{folder}/{name}": path for name, path in wanted.items()})
        finally:
            with contextlib.suppress(_Failed):
                self._run(f"rm -rf {folder}", b"")

    def close(self) -> None:
        subprocess.run([*self._ssh, "-Oexit", "--", self.destination], capture_output=True)

    def _fetch(self, files: dict[str, Path]) -> None:
        """By each one's name on the board, quoted for its shell."""
        counted = self._run(f"wc -c {' '.join(files)}", b"") if progress.is_followed() else ""
        size = int(total[0]) + 1 if (total := re.search(r"[0-9]{1,18}", counted)) else math.inf
        for path in files.values():
            path.touch()
        with progress.watching(lambda: sum(p.stat().st_size for p in files.values()) / size):
            for name, path in files.items():
                with path.open("wb") as file:
                    self._run(f"cat {name}", b"", file)

    def _run_from(self, kit: bytes, action: str, allow_weakening: bool) -> None:
        """The kit's `pird` starts only once the whole kit has arrived."""
        unpack = "d=$(mktemp -d /var/tmp/pird-XXXXXX) || exit; "
        unpack += 'if tar -xzf - -C "$d"; then echo "$d"; else rm -rf "$d"; exit 1; fi'
        with progress.shown("sending"):
            folder, flag = shlex.quote(self._scratch(unpack, kit)), FLAG * allow_weakening
        script = f"{_tell_date()}; exec sh {folder}/{FOLDER}/pird {action} {flag}"
        request = (
            f"{{ echo {shlex.quote(f'{action} {_date()}')}; tar -cf - -C {folder} {FOLDER}; }}"
        )
        try:
            self._run_as_root(
                f"sh -c {shlex.quote(script)}",
                _FOR_WEAKENING if allow_weakening else _FOR_PUSH,
                "" if allow_weakening else request,
                f"rm -rf {folder}",
            )
        except _Failed as error:  # it may have come before the switch, during it or after it
            raise PirdError(f"{error}; {self.what_runs()}") from error

    def _run_as_root(self, command: str, remedy: str, request: str = "", then: str = ":") -> None:
        """By the first way that the board allows. `request` prints the same for `pird update`."""
        ways = {'[ "$(id -u)" = 0 ]': command, "sudo -n true 2>/dev/null": f"sudo -n {command}"}
        if self._password is not None:
            ways["true"] = f"sudo -S -p '' {command}"
        elif request:
            update = f"sudo -n {COMMAND} update"
            ways[f"{update} </dev/null >/dev/null 2>&1"] = f"{request} | {update}"
        ways["[ -t 0 ]"] = f"sudo {command}"
        refusal = f"echo {shlex.quote(f'error: sudo asks for a password here; {remedy}')} >&2"
        choice = " el".join(f"if {test}; then {way};" for test, way in ways.items())
        script = f"trap '' HUP; {choice} else {refusal}; false; fi; s=$?; {then}; exit $s"
        if self._password is None:
            self._run(script)
        else:
            self._run(script, f"{self._password}\n".encode(), shown=True)

    def _scratch(self, script: str, stdin: bytes) -> str:
        scratch = self._run(script, stdin)
        if not _SCRATCH.fullmatch(scratch):
            raise PirdError(f"{self.destination} answered {scratch[:80]!r} in place of a folder")
        return scratch

    def what_runs(self) -> str:
        try:
            answer = re.fullmatch(r"current=(\d*) trial=(\d*) ([a-z-]+)", self._run(_STATE, b""))
        except _Failed:
            answer = None
        if answer is None:
            return "cannot tell which release is running: run `sudo pird doctor` there"
        current, trial, state = answer.groups()
        if trial:
            return (
                f"release {trial} is still on trial, and its service is {state}: "
                "run `sudo pird doctor` there in five minutes"
            )
        if not current:
            return "no release is installed"
        if state == "active":
            return f"release {current} is running"
        return f"release {current} is installed, but its service is {state}"

    def _run(
        self,
        script: str,
        stdin: bytes | None = None,
        output: IO[bytes] | None = None,
        shown: bool = False,
    ) -> str:
        """With `stdin`, return the last line printed, unless that is to be `shown`. Without, share
        the terminal, for sudo.
        """
        terminal = ["-t"] if stdin is None and not self._show and sys.stdin.isatty() else []
        command = [*self._ssh, *terminal, "--", self.destination, f"sh -c {shlex.quote(script)}"]
        stdout = None if stdin is None or shown else output or subprocess.PIPE
        with _given(stdin or b"" if self._show else stdin) as given:
            if self._show:
                done = _run_unattended(command, given, stdout, self._show)
            else:
                done = subprocess.run(command, stdout=stdout, **given)
        if done.returncode == SSH_FAILED:
            raise _Failed(f"ssh to {self.destination} failed; check the address, and `ssh` by hand")
        if done.returncode:
            raise _Failed(f"it failed on {self.destination}, as it says above")
        return ((done.stdout or b"").decode(errors="replace").strip().splitlines() or [""])[-1]


@contextlib.contextmanager
def _given(stdin: bytes | None) -> Iterator[dict[str, Any]]:
    """How `subprocess.run` gets it. A kit goes by a file, whose position says how much is sent."""
    if stdin is None or len(stdin) < MIN_FOLLOWED_BYTES:
        yield {"input": stdin}
        return
    with tempfile.TemporaryFile() as file:
        file.write(stdin)
        file.seek(0)
        with progress.watching(lambda: os.lseek(file.fileno(), 0, os.SEEK_CUR) / len(stdin)):
            yield {"stdin": file}


def _run_unattended(
    command: list[str],
    given: dict[str, Any],
    stdout: IO[bytes] | int | None,
    show: Callable[[str], None],
) -> subprocess.CompletedProcess[bytes]:
    # A file, as the shared connection would hold a pipe open for as long as it persists.
    with tempfile.TemporaryFile() as said:
        done = subprocess.run(command, stdout=stdout or said, stderr=said, **given)
        said.seek(0)
        for line in said.read(MAX_SAID_BYTES).decode(errors="replace").splitlines():
            show(line)
    return done
