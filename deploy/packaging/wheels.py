"""The runtime's dependencies, as wheels for the board."""

from __future__ import annotations

import errno
import logging
import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from firmware_py.errors import PirdError
from firmware_py.host.disk import FULL, scratch_folder

logger = logging.getLogger(__name__)

REQUIREMENTS = ("numpy>=2.0", "onnxruntime>=1.19,!=1.21.0", "python-can>=4.5", "pyserial>=3.5")
BEFORE_3_11 = ("tomli>=2",)  # pip would judge its marker by the workstation's Python
FOR_MQTT = ("paho-mqtt>=2.1",)
PLATFORMS = ("manylinux_2_28", "manylinux_2_27", "manylinux2014")


def fetch_wheels(
    python: str, machine: str, folder: Path | None, extras: Sequence[str] = ()
) -> dict[str, bytes]:
    """By file name. From pip's index, or from `folder` alone."""
    logger.info("Fetching %s wheels for Python %s.", machine, python)
    with scratch_folder() as scratch:
        command = [sys.executable, "-m", "pip", "download", "--quiet", "--only-binary=:all:"]
        command += ["--dest", str(scratch), "--python-version", python]
        command += [f"--platform={platform}_{machine}" for platform in PLATFORMS]
        command += ["--no-index", f"--find-links={folder.absolute()}"] if folder else []
        command += [*REQUIREMENTS, *extras, *(BEFORE_3_11 if python == "3.10" else ())]
        done = subprocess.run(command, capture_output=True, encoding="utf-8", errors="replace")
        if done.returncode:
            if any(f"[Errno {code}]" in done.stderr for code in FULL):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            cause = (done.stderr.strip().splitlines() or ["no reason given"])[-1]
            raise PirdError(f"pip found no wheels ({cause}); check the network, or --wheels")
        return {path.name: path.read_bytes() for path in sorted(scratch.glob("*.whl"))}
