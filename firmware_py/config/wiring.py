"""Which interface each bus is connected to."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

from firmware_py.config.settings import Settings, checked
from firmware_py.errors import PirdError

LISTS_INTERFACES = ("socketcan", "slcan")  # a comma in another driver's channel is its own


def named_buses(settings: Settings) -> dict[str, Settings]:
    """Each bus that the user named, with settings of its own. Empty for a single `iface`."""
    given = settings.buses or {}
    if not given and "," in settings.iface and settings.driver in LISTS_INTERFACES:
        given = {iface.strip(): iface.strip() for iface in settings.iface.split(",")}
    buses = {name: _one(settings, name, value) for name, value in given.items()}
    taken = [Path(own.iface).resolve() for own in buses.values()]
    if len({*taken, settings.serial and Path(settings.serial).resolve()}) <= len(taken):
        raise PirdError("two buses, or a bus and --serial, share an interface; give each its own")
    return buses


def wiring(settings: Settings, trained: Collection[str | None]) -> dict[str | None, Settings]:
    """For a bundle with these buses. By default, a bus is on the interface of its own name."""
    buses, listed = named_buses(settings), ", ".join(map(str, trained))
    if None in trained:
        if len(buses) > 1:
            raise PirdError("the bundle is for one bus; export one from a log of them all")
        return {None: next(iter(buses.values()), settings)}
    if not buses:
        names = map(str, trained) if settings.iface == Settings.iface else [settings.iface]
        buses = {name: replace(settings, iface=name) for name in names}
    if unknown := [name for name in buses if name not in trained]:
        raise PirdError(
            f"the bundle has the buses {listed}, and no {unknown[0]}; "
            "say where each is connected, with --bus NAME=IFACE"
        )
    return {name: buses[name] for name in trained if name in buses}


def _one(settings: Settings, name: str, value: Any) -> Settings:
    own = value if isinstance(value, dict) else {"iface": value}
    if "iface" not in own or own.keys() - {"iface", "bitrate"}:
        raise PirdError(f"the bus {name} needs an `iface`, may have a `bitrate`, and nothing else")
    values = {key: checked(key, own[key], f"the `{key}` of the bus {name}") for key in own}
    return replace(settings, buses=None, **values)
