"""The flags that describe a kit, which `kit`, `flash` and `push` share."""

from __future__ import annotations

import argparse
import logging
import threading
from collections.abc import Callable, Collection
from functools import cache
from pathlib import Path

from deploy.board.changes import FLAG
from deploy.cli import channels, outputs
from deploy.packaging.hardware import BOARDS, HATS, PYTHONS
from firmware_py import cli
from firmware_py.config.settings import Settings, checked
from firmware_py.errors import PirdError

logger = logging.getLogger(__name__)

DEFAULT_KIT = Path("kit.tar.gz")
WHOLE_KIT_FLAGS = ("board", "hat", "bitrate")
OTHER_FLAGS = (
    *("data_bitrate", "sample_point", "data_sample_point", "os", "iface", "serial", "baud"),
    *("bench", "journal", "no_journal", "trusted_key", "bus", *outputs.FLAGS),
)
# `push` takes these alone, too.
CONTENT_FLAGS = ("bundle", "suppress", "record", "record_mb", "updates_by")
SAMPLE_POINTS = (0.5, 0.95)  # what controllers can do lies between these

FindSystem = Callable[[], str | None]

_ONE_AT_A_TIME = threading.Lock()


def add_flags(parser: cli.Parser, required: bool) -> None:
    if not required:
        parser.add_argument(
            "--kit", type=Path, metavar="FILE", help=f"(default, without --bundle: {DEFAULT_KIT})"
        )
        parser.add_argument(
            FLAG,
            action="store_true",
            help="let a listen-only board acknowledge, or drop its bundle or its trusted key",
        )
    add = parser.add_argument_group("the kit").add_argument
    add("--bundle", type=Path, metavar="DIR")
    add("--record", action="store_true", help="keep every drive to train on; it needs no --bundle")
    about = f"the most that the drives take (default: {Settings.record_mb:g})"
    add("--record-mb", type=float, metavar="MB", help=about)
    add("--board", choices=BOARDS, required=required)
    add("--hat", choices=HATS, required=required, metavar="NAME", help=", ".join(HATS))
    add("--bitrate", type=cli.integer(*channels.BITRATES), metavar="N", help="bit/s")
    add("--data-bitrate", type=cli.integer(*channels.DATA_BITRATES), metavar="N", help="for CAN FD")
    add(
        "--bus",
        action="append",
        metavar="NAME=CHANNEL,BITRATE[,DATA_BITRATE]",
        help="for each of several buses: 0 or 1 on a HAT, or an adapter's interface",
    )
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
    add("--updates-by", metavar="USER", help="let this user push updates without sudo's password")
    add("--allow-simulated", action="store_true", help="accept the simulated vehicle's bundle")
    add("--wheels", type=Path, metavar="DIR", help="take the wheels from here, with no network")
    outputs.add_flags(parser)


def describes_board(args: argparse.Namespace) -> bool:
    return any(getattr(args, name, None) for name in (*WHOLE_KIT_FLAGS, *OTHER_FLAGS))


def describes_content(args: argparse.Namespace) -> bool:
    return any(getattr(args, name, None) for name in CONTENT_FLAGS)


def recording_of(args: argparse.Namespace) -> dict[str, object]:
    """The gateway's settings for --record."""
    from deploy.packaging.kit import recording

    record, quota_mb = getattr(args, "record", False), getattr(args, "record_mb", None)
    if quota_mb is not None and not record:
        raise PirdError("--record-mb is the quota of --record; add that")
    quota_mb = None if quota_mb is None else checked("record_mb", quota_mb, "--record-mb")
    return recording(True, quota_mb) if record else {}


def tell_verdict(verdicts: Collection[str | None]) -> None:
    """Of each bus. The work goes on whatever it is, as a bench needs no ready bundle."""
    from firmware_py.model.profile import NOT_READY, READY

    if NOT_READY in verdicts:
        advice = "`pird inspect BUNDLE` says what to record next"
        logger.warning("the bundle is %s; %s", NOT_READY, advice)
    elif None in verdicts:
        logger.warning("the bundle is of an earlier release, and has no verdict; export it again")
    elif verdicts:
        logger.info("The bundle is %s.", READY)


def bundle_of(args: argparse.Namespace, trusted_key: Path | None) -> dict[str, bytes]:
    """The kit's files for --bundle, --suppress and --updates-by."""
    from deploy.packaging import kit

    files = kit.bundle_part(args.bundle, args.allow_simulated, trusted_key) if args.bundle else {}
    tell_verdict(kit.verdicts_in(files))
    if user := getattr(args, "updates_by", None):
        files |= kit.updater_part(user)
    suppress = getattr(args, "suppress", None)
    return files | (kit.suppress_part(suppress, trusted_key) if suppress else {})


def given_or_built(args: argparse.Namespace, find_system: FindSystem) -> bytes:
    return source_of_kits(args)(find_system)


def source_of_kits(args: argparse.Namespace) -> Callable[[FindSystem], bytes]:
    """Checks the flags now. Each kit is built once, for the first board that has its system."""
    from deploy.packaging.kit import read_kit, unpacked, verdicts_in

    described = describes_content(args) or describes_board(args)
    if args.kit and described:
        raise PirdError("--kit is already built; leave it out, or the flags that describe a kit")
    if described:
        return _builder(args)
    if not (args.kit or DEFAULT_KIT.exists()):
        raise PirdError(
            f"there is nothing to install, and {DEFAULT_KIT} does not exist; give --bundle DIR, "
            "--record or --kit FILE"
        )
    kit = read_kit(args.kit or DEFAULT_KIT)
    tell_verdict(verdicts_in(unpacked(kit)))
    return lambda _: kit


def build(args: argparse.Namespace, find_system: FindSystem = lambda: None) -> bytes:
    return _builder(args)(find_system)


def _builder(given: argparse.Namespace) -> Callable[[FindSystem], bytes]:
    from deploy.packaging import kit
    from deploy.packaging.wheels import FOR_MQTT, fetch_wheels
    from firmware_py.bundle import bus_folders

    # A program may have made `given` itself, without the flags that are newer than it.
    args = argparse.Namespace(**{**dict.fromkeys((*OTHER_FLAGS, *CONTENT_FLAGS)), **vars(given)})
    needed, recording = ("board", "hat", "bus" if args.bus else "bitrate"), recording_of(args)
    missing = ["--bundle (or --record)"] * (not (args.bundle or recording))
    if missing := missing + [f"--{name}" for name in needed if not getattr(args, name)]:
        raise PirdError(f"a kit needs {' and '.join(missing)} too")
    board = BOARDS[args.board]
    hat, wired = channels.hat_and_channels(args, board)
    serial, back_ends = args.serial or board.serial, outputs.settings_of(args) | recording
    if not channels.DEVICE.fullmatch(serial):
        raise PirdError(f"--serial {serial!r} is not a device path like {board.serial}")
    if any(channel.iface == serial for channel in wired):
        raise PirdError(f"{serial} cannot be both the adapter and the serial line; check --serial")
    bundle = bundle_of(args, args.trusted_key)
    if args.bundle:
        channels.check_buses(wired, bus_folders(args.bundle))
    else:
        channels.check_loggable(wired)

    @cache
    def for_system(system: str) -> bytes:
        if system not in board.systems:
            raise PirdError(
                f"a {board.about} runs {' or '.join(board.systems)}, not {system}; check --board"
            )
        target = kit.Target(
            *(board, hat, system, PYTHONS[system], wired[0].iface, wired[0].bitrate, serial),
            baud=args.baud or Settings.baud,
            data_bitrate=wired[0].data_bitrate,
            bench=args.bench,
            journal=args.journal or not args.no_journal,
            trusted_key=args.trusted_key,
            sample_point=args.sample_point,
            data_sample_point=args.data_sample_point,
            channels=wired if args.bus else (),
            outputs=back_ends,
        )
        extras = FOR_MQTT if args.mqtt else ()
        wheels = fetch_wheels(target.python, board.machine, args.wheels, extras)
        return kit.whole_kit(target, bundle, wheels)

    def for_board(find_system: FindSystem) -> bytes:
        system = args.os or find_system() or board.systems[0]
        with _ONE_AT_A_TIME:
            return for_system(system)

    return for_board


def _share(text: str) -> float:
    """An argument type: a percentage, or a share as `ip link` takes it."""
    number = cli.positive(text.removesuffix("%"))
    share = round(number if number < 1 else number / 100, 3)
    if not SAMPLE_POINTS[0] <= share <= SAMPLE_POINTS[1]:
        bounds = " to ".join(f"{100 * bound:g}" for bound in SAMPLE_POINTS)
        raise argparse.ArgumentTypeError(f"{text!r} is not a percentage from {bounds}")
    return share
