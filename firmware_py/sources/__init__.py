"""Where live frames come from. No source can transmit."""

from __future__ import annotations

import importlib

from firmware_py.config.settings import Settings
from firmware_py.sources.base import Source


def open_source(settings: Settings) -> Source:
    """Open it listen-only, unless the settings are a bench's.

    Raise Unavailable for what may mend itself, and PirdError for what cannot.
    """
    if settings.driver == "socketcan":
        from firmware_py.sources import link, socketcan

        source = socketcan.SocketCan(socketcan.open_socket(settings.iface))
        if not settings.acknowledges:
            source.not_silent = link.why_not_silent(settings.iface, link.describe(settings.iface))
        return source
    from firmware_py.sources.passive import open_driver
    from firmware_py.sources.slcan import open_slcan

    return open_slcan(settings) if settings.driver == "slcan" else open_driver(settings)


def preload(settings: Settings) -> None:
    """Import what the driver needs, to show that it is installed."""
    name = {"socketcan": "socketcan", "slcan": "slcan"}.get(settings.driver, "passive")
    importlib.import_module(f"{__name__}.{name}")
