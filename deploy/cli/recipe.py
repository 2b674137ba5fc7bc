"""The flags that describe a kit, which `kit`, `flash` and `push` share."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable
from pathlib import Path

from deploy.packaging.hardware import BOARDS, HATS, PYTHONS
from firmware_py import cli
from firmware_py.config.settings import Settings
from firmware_py.errors import PirdError

DEFAULT_KIT = Path("kit.tar.gz")
WHOLE_KIT_FLAGS = ("board", "hat", "bitrate")
OTHER_FLAGS = ("data_bitrate", "os", "iface", "serial", "baud", "bench", "journal", "trusted_key")

_DEVICE = re.compile(r"/dev/[A-Za-z0-9_./:+-]{1,200}")
_INTERFACE = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,14}")


def add_flags(parser: cli.Parser, required: bool) -> None:
    if not required:
        parser.add_argument(
            "--kit", type=Path, metavar="FILE", help=f"(default, without --bundle: {DEFAULT_KIT})"
        )
    add, bitrate = parser.add_argument_group("the kit").add_argument, cli.integer(10_000, 10**7)
    add("--bundle", type=Path, required=required, metavar="DIR")
    add("--board", choices=BOARDS, required=required)
    add("--hat", choices=HATS, required=required, metavar="NAME", help=", ".join(HATS))
    add("--bitrate", type=cli.integer(10_000, 10**6), required=required, metavar="N", help="bit/s")
    add("--data-bitrate", type=bitrate, metavar="N", help="for CAN FD")
    add("--os", choices=PYTHONS, help="(default: what the card or board has, else the first known)")
    add("--iface", metavar="NAME", help="(default: the hardware's usual name)")
    add("--serial", metavar="PORT", help="(default: the UART on the 40-pin header)")
    add(
        "--baud",
        type=cli.integer(1200, 12_000_000),
        metavar="N",
        help=f"(default: {Settings.baud})",
    )
    add("--bench", action="store_true", help="acknowledge frames; never use it in a vehicle")
    add("--journal", action="store_true", help="keep events and incidents' frames on the card")
    add("--trusted-key", type=Path, metavar="FILE.pub", help="accept only bundles that it signed")
    add("--allow-simulated", action="store_true", help="accept the simulated vehicle's bundle")
    add("--wheels", type=Path, metavar="DIR", help="take the wheels from here, with no network")


def describes_board(args: argparse.Namespace) -> bool:
    return any(getattr(args, name) for name in (*WHOLE_KIT_FLAGS, *OTHER_FLAGS))


def given_or_built(args: argparse.Namespace, find_system: Callable[[], str | None]) -> bytes:
    from deploy.packaging.kit import read_kit

    if args.kit and (args.bundle or describes_board(args)):
        raise PirdError("--kit is already built; leave it out, or the flags that describe a kit")
    return (
        build(args, find_system)
        if args.bundle or describes_board(args)
        else read_kit(args.kit or DEFAULT_KIT)
    )


def build(args: argparse.Namespace, find_system: Callable[[], str | None] = lambda: None) -> bytes:
    from deploy.packaging import kit
    from deploy.packaging.wheels import fetch_wheels

    if missing := [f"--{name}" for name in ("bundle", *WHOLE_KIT_FLAGS) if not getattr(args, name)]:
        raise PirdError(f"a kit needs {' and '.join(missing)} too")
    board, hat = BOARDS[args.board], HATS[args.hat]
    if not hat.fits(board):
        fitting = ", ".join(name for name, other in HATS.items() if other.fits(board))
        raise PirdError(f"--hat {args.hat} does not go with a {board.about}; choose from {fitting}")
    if args.data_bitrate and not hat.fd:
        raise PirdError(f"--hat {args.hat} has no CAN FD; leave out --data-bitrate")
    if hat.bitrates and args.bitrate not in hat.bitrates:
        rates = ", ".join(map(str, hat.bitrates))
        raise PirdError(f"--hat {args.hat} can only run at {rates} bit/s; check --bitrate")
    iface, serial = args.iface or hat.iface, args.serial or board.serial
    if not (_INTERFACE if hat.driver == "socketcan" else _DEVICE).fullmatch(iface):
        raise PirdError(f"--iface {iface!r} is not a name like {hat.iface}")
    if not _DEVICE.fullmatch(serial):
        raise PirdError(f"--serial {serial!r} is not a device path like {board.serial}")
    if iface == serial:
        raise PirdError(f"{iface} cannot be both the adapter and the serial line; check --serial")
    bundle = kit.bundle_part(args.bundle, args.allow_simulated, args.trusted_key)
    system = args.os or find_system() or board.systems[0]
    if system not in board.systems:
        raise PirdError(
            f"a {board.about} runs {' or '.join(board.systems)}, not {system}; check --board"
        )
    target = kit.Target(
        *(board, hat, system, PYTHONS[system], iface, args.bitrate, serial),
        baud=args.baud or Settings.baud,
        data_bitrate=args.data_bitrate,
        bench=args.bench,
        journal=args.journal,
        trusted_key=args.trusted_key,
    )
    return kit.whole_kit(target, bundle, fetch_wheels(target.python, board.machine, args.wheels))
