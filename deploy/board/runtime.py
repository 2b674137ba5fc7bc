"""Runs a release's runtime. Code that came without root's password never runs as root."""

from __future__ import annotations

import contextlib
import os
import py_compile
import re
import signal
import subprocess
import sys
from pathlib import Path

from .system import ROOT, USER, Failure, run

UNPRIVILEGED = "unprivileged"  # a file in such a release, and in those that keep its wheels
AS_THE_SERVICE = ("setpriv", f"--reuid={USER}", f"--regid={USER}", "--groups=dialout", "--nnp")

_VERB = """
import sys
sys.path.insert(0, sys.argv.pop(1))
from firmware_py.cli.pird import main
sys.exit(main())
"""
_COMPILED = re.compile(r"^# code object from (/.*\.py)$", re.MULTILINE)  # as `python -v` says


def is_unprivileged(release: Path) -> bool:
    return (release / UNPRIVILEGED).exists()


def need_root(why: str) -> None:
    if os.geteuid() and Path("/") == ROOT:
        raise Failure(f"{why}; run it with sudo")


def call(release: Path, *words: object, confined: bool = False) -> int:
    """One of its commands, whose output goes to the user. Returns the exit status."""
    command = [sys.executable, "-B", "-s", "-m", "firmware_py", *map(str, words)]
    if confined := confined or is_unprivileged(release):
        need_root(f"this runs as the user {USER}")
    return _supervise([*AS_THE_SERVICE * confined, *command], release / "lib")


def _supervise(command: list[str], folder: Path) -> int:
    """In a session of its own it cannot type into root's terminal, so signals are passed on."""
    with subprocess.Popen(command, cwd=folder, start_new_session=True) as process:
        for number in (signal.SIGINT, signal.SIGQUIT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, lambda number, _: process.send_signal(number))
    return process.returncode


def has_verbs(release: Path) -> bool:
    return (release / "lib/firmware_py/cli/pird.py").exists()


def call_verb(release: Path, words: list[str]) -> int:
    """As on a workstation, in the user's folder. Python looks for no module there."""
    command = [sys.executable, "-B", "-I", "-c", _VERB, str(release / "lib"), *words]
    os.chdir(os.environ.get("PIRD_FOLDER", "/"))
    if not is_unprivileged(release):
        os.execv(sys.executable, command)
    need_root(f"this runs as the user {USER}")
    return _supervise([*AS_THE_SERVICE, *command], Path())


def self_test(release: Path) -> None:
    """It also leaves compiled the modules that the read-only service will import."""
    lib = (release / "lib").resolve()
    words = ["-s", "-m", "firmware_py", "doctor", "--config", str(release / "gateway.toml")]
    words += ["--self-test", str(release / "selftest.json")]
    if not is_unprivileged(release):
        run(sys.executable, *words, cwd=lib)
        return
    done = subprocess.run(
        [*AS_THE_SERVICE, sys.executable, "-B", "-v", *words],
        cwd=lib,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        errors="replace",
        start_new_session=True,
    )
    if done.returncode:
        causes = re.findall(r"^(?:error|setpriv|\w+Error): (.*)", done.stderr, re.MULTILINE)
        raise Failure(causes[-1] if causes else f"the self-test ended with {done.returncode}")
    for source in (Path(name).resolve() for name in _COMPILED.findall(done.stderr)):
        if source.is_relative_to(lib):
            with contextlib.suppress(OSError):
                py_compile.compile(str(source), quiet=2)
