"""A bench without hardware: a gateway process, with ptys for its adapter and its UART."""

from __future__ import annotations

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import NamedTuple

import firmware_py
from hil.wire import Wire


class Rig(NamedTuple):
    """The bench's ends of the two wires."""

    iface: str
    serial: str


def python(module: str, *arguments: object) -> list[str]:
    return [sys.executable, "-m", module, *map(str, arguments)]


def child_environment() -> dict[str, str]:
    """So that a child process imports this very copy of the project, from any folder."""
    root = str(Path(firmware_py.__file__).parent.parent)
    return {
        "OPENBLAS_NUM_THREADS": "1",
        **os.environ,
        "PYTHONPATH": os.pathsep.join(filter(None, [root, os.getenv("PYTHONPATH")])),
    }


@contextmanager
def running(command: list[str]) -> Iterator[subprocess.Popen[bytes]]:
    with subprocess.Popen(command, env=child_environment(), stdout=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextmanager
def virtual_rig(bundle: Path) -> Iterator[Rig]:
    with ExitStack() as stack:
        bus, uart = (stack.enter_context(closing(Wire())) for _ in range(2))
        flags = ["--bundle", bundle, "--driver", "slcan", "--heartbeat-s", 0.5]
        flags += ["--iface", bus.ends[0], "--serial", uart.ends[0]]
        stack.enter_context(running(python("firmware_py", "run", *flags)))
        yield Rig(bus.ends[1], uart.ends[1])
