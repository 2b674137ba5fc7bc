"""Where live frames come from. No source can transmit."""

from __future__ import annotations

import importlib

from firmware_py.config.settings import Settings
from firmware_py.sources.base import Source


def open_source(settings: Settings) -> Source:
    """Raise Unavailable for what may mend itself, and PirdError for what cannot."""
    if settings.driver == "socketcan":
        from firmware_py.sources.socketcan import SocketCan, open_socket

        return SocketCan(open_socket(settings.iface))
    from firmware_py.sources.python_can import PythonCan, open_bus
    from firmware_py.sources.slcan import Slcan

    bus = open_bus(settings)
    return Slcan(bus) if settings.driver == "slcan" else PythonCan(bus)


def preload(settings: Settings) -> None:
    """Import what the driver needs, to show that it is installed."""
    name = {"socketcan": "socketcan", "slcan": "slcan"}.get(settings.driver, "python_can")
    importlib.import_module(f"{__name__}.{name}")
