"""A bench without hardware: a gateway process, with ptys for its adapters and its UART."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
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
    with virtual_buses(bundle, [None]) as (ifaces, serial):
        yield Rig(ifaces[None], serial)


@contextmanager
def virtual_buses(
    bundle: Path, buses: Sequence[str | None]
) -> Iterator[tuple[Mapping[str | None, str], str]]:
    """The bench's end of each bus, and of the serial line. None is a bundle's only bus."""
    with ExitStack() as stack:
        uart = stack.enter_context(closing(Wire()))
        wires = {bus: stack.enter_context(closing(Wire())) for bus in buses}
        flags = ["--bundle", bundle, "--driver", "slcan", "--bench", "--heartbeat-s", 0.5]
        for bus, wire in wires.items():
            flags += ["--bus", f"{bus}={wire.ends[0]}"] if bus else ["--iface", wire.ends[0]]
        stack.enter_context(running(python("firmware_py", "run", *flags, "--serial", uart.ends[0])))
        yield {bus: wire.ends[1] for bus, wire in wires.items()}, uart.ends[1]
