"""The flags that describe a kit, which `kit`, `flash` and `push` share."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable
from pathlib import Path

from deploy.board.changes import FLAG
from deploy.packaging import bittiming
from deploy.packaging.hardware import BOARDS, HATS, PYTHONS, Hat
from firmware_py import cli
from firmware_py.config.settings import Settings
from firmware_py.errors import PirdError

DEFAULT_KIT = Path("kit.tar.gz")
WHOLE_KIT_FLAGS = ("board", "hat", "bitrate")
OTHER_FLAGS = (
    *("data_bitrate", "sample_point", "data_sample_point", "os", "iface", "serial", "baud"),
    *("bench", "journal", "no_journal", "trusted_key"),
)
SAMPLE_POINTS = (0.5, 0.95)  # what controllers can do lies between these

_DEVICE = re.compile(r"/dev/[A-Za-z0-9_./:+-]{1,200}")
_INTERFACE = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,14}")


def add_flags(parser: cli.Parser, required: bool) -> None:
    if not required:
        parser.add_argument(
            "--kit", type=Path, metavar="FILE", help=f"(default, without --bundle: {DEFAULT_KIT})"
        )
        parser.add_argument(
            FLAG,
            action="store_true",
            help="let a listen-only board acknowledge, or drop or replace its trusted key",
        )
    add, bitrate = parser.add_argument_group("the kit").add_argument, cli.integer(10_000, 10**7)
    add("--bundle", type=Path, required=required, metavar="DIR")
    add("--board", choices=BOARDS, required=required)
    add("--hat", choices=HATS, required=required, metavar="NAME", help=", ".join(HATS))
    add("--bitrate", type=cli.integer(10_000, 10**6), required=required, metavar="N", help="bit/s")
    add("--data-bitrate", type=bitrate, metavar="N", help="for CAN FD")
    for flag, default in (("--", "80 with CAN FD, else the kernel's"), ("--data-", "80")):
        add(f"{flag}sample-point", type=_share, metavar="PERCENT", help=f"(default: {default})")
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
    add("--journal", action="store_true", help="keep events and incidents' frames (the default)")
    add("--no-journal", action="store_true", help="keep neither on the card")
    add("--suppress", type=Path, metavar="FILE", help="entries that mute alerts")
    add("--trusted-key", type=Path, metavar="FILE.pub", help="accept only bundles that it signed")
    add("--allow-simulated", action="store_true", help="accept the simulated vehicle's bundle")
    add("--wheels", type=Path, metavar="DIR", help="take the wheels from here, with no network")


def describes_board(args: argparse.Namespace) -> bool:
    return any(getattr(args, name, None) for name in (*WHOLE_KIT_FLAGS, *OTHER_FLAGS))


def given_or_built(args: argparse.Namespace, find_system: Callable[[], str | None]) -> bytes:
    from deploy.packaging.kit import read_kit

    described = args.bundle or getattr(args, "suppress", None) or describes_board(args)
    if args.kit and described:
        raise PirdError("--kit is already built; leave it out, or the flags that describe a kit")
    return build(args, find_system) if described else read_kit(args.kit or DEFAULT_KIT)


def build(args: argparse.Namespace, find_system: Callable[[], str | None] = lambda: None) -> bytes:
    from deploy.packaging import kit
    from deploy.packaging.wheels import fetch_wheels

    if missing := [f"--{name}" for name in ("bundle", *WHOLE_KIT_FLAGS) if not getattr(args, name)]:
        raise PirdError(f"a kit needs {' and '.join(missing)} too")
    # A program may have made `args` itself, without the flags that are newer than it.
    args = argparse.Namespace(**{**dict.fromkeys(OTHER_FLAGS), **vars(args)})
    board, hat = BOARDS[args.board], HATS[args.hat]
    if not hat.fits(board):
        fitting = ", ".join(name for name, other in HATS.items() if other.fits(board))
        raise PirdError(f"--hat {args.hat} does not go with a {board.about}; choose from {fitting}")
    _check_timing(args, hat)
    if hat.iface == board.own_iface and not (hat.boards or args.iface):
        raise PirdError(
            f"on a {board.about}, {hat.iface} is the built-in controller; name the adapter with "
            "--iface, as `ip link` shows it there"
        )
    iface, serial = args.iface or hat.iface, args.serial or board.serial
    if not (_INTERFACE if hat.driver == "socketcan" else _DEVICE).fullmatch(iface):
        raise PirdError(f"--iface {iface!r} is not a name like {hat.iface}")
    if not _DEVICE.fullmatch(serial):
        raise PirdError(f"--serial {serial!r} is not a device path like {board.serial}")
    if iface == serial:
        raise PirdError(f"{iface} cannot be both the adapter and the serial line; check --serial")
    bundle = kit.bundle_part(args.bundle, args.allow_simulated, args.trusted_key)
    if suppress := getattr(args, "suppress", None):
        bundle |= kit.suppress_part(suppress, args.trusted_key)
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
        journal=args.journal or not args.no_journal,
        trusted_key=args.trusted_key,
        sample_point=args.sample_point,
        data_sample_point=args.data_sample_point,
    )
    return kit.whole_kit(target, bundle, fetch_wheels(target.python, board.machine, args.wheels))


def _check_timing(args: argparse.Namespace, hat: Hat) -> None:
    if args.data_bitrate and not hat.fd:
        raise PirdError(f"--hat {args.hat} has no CAN FD; leave out --data-bitrate")
    if args.data_bitrate and args.data_bitrate < args.bitrate:
        raise PirdError("--data-bitrate is below --bitrate, which CAN FD forbids; check both")
    if args.data_sample_point and not args.data_bitrate:
        raise PirdError("--data-sample-point is for CAN FD; add --data-bitrate")
    if hat.bitrates and args.bitrate not in hat.bitrates:
        rates = ", ".join(map(str, hat.bitrates))
        raise PirdError(f"--hat {args.hat} can only run at {rates} bit/s; check --bitrate")
    if args.sample_point and hat.driver != "socketcan":
        raise PirdError(f"--hat {args.hat} has a fixed sample point; leave out --sample-point")
    bittiming.check(hat, "nominal", args.bitrate, args.sample_point)
    if args.data_bitrate:
        bittiming.check(hat, "data", args.data_bitrate, args.data_sample_point)


def _share(text: str) -> float:
    """An argument type: a percentage, or a share as `ip link` takes it."""
    number = cli.positive(text.removesuffix("%"))
    share = round(number if number < 1 else number / 100, 3)
    if not SAMPLE_POINTS[0] <= share <= SAMPLE_POINTS[1]:
        bounds = " to ".join(f"{100 * bound:g}" for bound in SAMPLE_POINTS)
        raise argparse.ArgumentTypeError(f"{text!r} is not a percentage from {bounds}")
    return share
