"""CPU time and memory of another process, from Linux's /proc."""

from __future__ import annotations

import contextlib
import os
import re
import subprocess
import time
from pathlib import Path
from typing import NamedTuple

from firmware_py.errors import PirdError
from hil.rig.processes import child_environment

SAMPLE_S = 0.05


class Cost(NamedTuple):
    wall_s: float
    cpu_s: float
    peak_mb: float


def cpu_s(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def memory_mb(pid: int, field: str = "VmHWM") -> float:
    """The peak resident size, or with `VmRSS` the present one. 0 once the process has ended."""
    with contextlib.suppress(OSError):
        if match := re.search(rf"{field}:\s*(\d+)", Path(f"/proc/{pid}/status").read_text()):
            return int(match[1]) * 1024 / 1e6
    return 0.0


def cost_of(command: list[str]) -> Cost:
    """Run it to its end. The memory is the sum of the peaks of the process and its workers."""
    started_s, peak_mb = time.monotonic(), 0.0
    process = subprocess.Popen(command, env=child_environment(), stdout=subprocess.DEVNULL)
    while True:
        peak_mb = max(peak_mb, sum(map(memory_mb, [process.pid, *_children(process.pid)])))
        pid, status, usage = os.wait4(process.pid, os.WNOHANG)
        if pid:
            break
        time.sleep(SAMPLE_S)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise PirdError(f"`python {' '.join(command[1:4])}` failed; see its message above")
    return Cost(time.monotonic() - started_s, usage.ru_utime + usage.ru_stime, peak_mb)


def _children(pid: int) -> list[int]:
    found = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError):
            if int(stat.read_text().rpartition(")")[2].split()[1]) == pid:
                found.append(int(stat.parent.name))
    return found
