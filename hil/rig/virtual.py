"""A bench without hardware: a gateway process, with ptys for its adapter and its UART."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import NamedTuple

from hil.rig.processes import python, running
from hil.rig.wire import Wire


class Rig(NamedTuple):
    """The bench's ends of the two wires."""

    iface: str
    serial: str


@contextmanager
def virtual_rig(bundle: Path) -> Iterator[Rig]:
    with ExitStack() as stack:
        bus, uart = (stack.enter_context(closing(Wire())) for _ in range(2))
        flags = ["--bundle", bundle, "--driver", "slcan", "--bench", "--heartbeat-s", 0.5]
        flags += ["--iface", bus.ends[0], "--serial", uart.ends[0]]
        stack.enter_context(running(python("firmware_py", "run", *flags)))
        yield Rig(bus.ends[1], uart.ends[1])
