"""Boards and CAN hardware, read from hardware.toml."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib import resources

from firmware_py.config.settings import parse_toml


@dataclass(frozen=True)
class Board:
    name: str
    about: str
    systems: Sequence[str]  # the first is the default
    serial: str
    config: Sequence[str] = ()  # lines for config.txt; only a Raspberry Pi has any
    mask: Sequence[str] = ()  # services that would hold the UART
    machine: str = "aarch64"
    own_iface: str | None = None  # a built-in controller has this name


@dataclass(frozen=True)
class Hat:
    name: str
    about: str
    also: Sequence[str] = ()  # products that are just this
    boards: Sequence[str] = ()
    config: Sequence[str] = ()
    modules: Sequence[str] = ()
    pinmux: Sequence[Sequence[int]] = ()  # registers to write at every boot
    driver: str = "socketcan"
    iface: str = "can0"
    fd: bool = False
    bitrates: Sequence[int] = ()  # if it cannot do just any
    controller: str | None = None  # where its limits are known
    clock_hz: int = 0
    channels: Sequence[str] = ()  # the SPI address of each, if it has several

    def fits(self, board: Board) -> bool:
        return board.name in self.boards if self.boards else bool(board.config or not self.config)


_DATA = parse_toml(resources.files("deploy.packaging").joinpath("hardware.toml").read_text("utf-8"))

PYTHONS: dict[str, str] = _DATA["systems"]
CONTROLLERS: dict[str, dict[str, dict[str, list[int]]]] = _DATA["controllers"]
BOARDS = {name: Board(name, **entry) for name, entry in _DATA["boards"].items()}
HATS = {
    alias: Hat(name, **entry)
    for name, entry in _DATA["hats"].items()
    for alias in (name, *entry.get("also", ()))
}
# The same products with both channels on. In other respects, each is `like` one of those above.
TWO_CHANNEL_HATS = {
    name: replace(HATS[entry.pop("like")], name=name, **entry)
    for name, entry in _DATA["two_channels"].items()
}
