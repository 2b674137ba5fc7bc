"""Opens a python-can driver in its passive mode. Each has its own argument, and many have none."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import can

from firmware_py.config.settings import Settings
from firmware_py.sources.python_can import PythonCan, open_bus

PASSIVE: Mapping[str, Mapping[str, Any]] = {
    "cantact": {"monitor": True},
    # The mode is set on the handle that writes. A second one would go on the bus before it.
    "kvaser": {"driver_mode": False, "single_handle": True},
    "nixnet": {"listen_only": True},
    "pcan": {"state": can.BusState.PASSIVE},
    "seeedstudio": {"operation_mode": "silent"},
    "systec": {"state": can.BusState.PASSIVE},
    "vector": {"listen_only": True},
}
WITHOUT_A_BUS = ("virtual", "udp_multicast")


def open_driver(settings: Settings) -> PythonCan:
    if settings.acknowledges or settings.driver in WITHOUT_A_BUS:
        return PythonCan(open_bus(settings, bench_mode(settings)))
    own, passive = settings.driver_options or {}, PASSIVE.get(settings.driver, {})
    mode = {name: own.get(name, value) for name, value in passive.items()}
    bus = open_bus(settings, mode)
    if not passive:
        why: str | None = f"python-can's {settings.driver} driver has no passive mode"
    elif overridden := [name for name in passive if mode[name] != passive[name]]:
        why = f"`driver_options.{overridden[0]}` replaces the passive mode"
    else:
        why = _refusal(settings.driver, bus)
    source = PythonCan(bus)
    source.not_silent = why and (
        f"{settings.iface} may acknowledge frames: {why}; in a vehicle use an adapter that is "
        "listen-only, and on a bench add --bench"
    )
    return source


def bench_mode(settings: Settings) -> dict[str, Any]:
    """--bench outranks a file's `listen_only`."""
    overrides = settings.bench and "listen_only" in (settings.driver_options or {})
    return {"listen_only": False} if overrides else {}


def _refusal(driver: str, bus: Any) -> str | None:
    """Two drivers carry on when the adapter does not take the mode."""
    if driver == "vector" and bus.mask & ~bus.permission_mask:
        return "another program has set up the channel"
    if driver == "pcan":
        from can.interfaces.pcan import basic

        answer = bus.m_objPCANBasic.GetValue(bus.m_PcanHandle, basic.PCAN_LISTEN_ONLY)
        if tuple(answer) != (basic.PCAN_ERROR_OK, basic.PCAN_PARAMETER_ON):
            return "the adapter does not confirm its listen-only mode"
    return None
