"""Learn a vehicle from benign captures, and write a bundle."""

from __future__ import annotations

import argparse
from pathlib import Path

from firmware_py import cli
from firmware_py.errors import PirdError
from firmware_py.frames import parse_id
from firmware_py.host import progress
from training.learning import options

# A program may have made its arguments itself, without the flags that are newer than it.
DEFAULTS = dict.fromkeys(
    ("harmless", "update", "ids", "bus_dbc", "scheduler", "track_record", "held_out")
)
DEFAULT_OUT = Path("bundle")


def execute(args: argparse.Namespace) -> int:
    from export.write import check_destination
    from firmware_py.logs import find_logs

    args = argparse.Namespace(**{**DEFAULTS, **vars(args)})
    chosen = options.from_arguments(args)
    check_destination(args.out)
    if args.sign and not args.sign.is_file():
        raise PirdError(f"{args.sign} does not exist; give a private SSH key to --sign")
    benign, harmless = find_logs(args.benign or ()), find_logs(args.harmless or ())
    promoting = bool(args.track_record or args.held_out)
    _check_what_is_asked(args, bool(benign or harmless), promoting)
    if args.out is DEFAULT_OUT and not (benign or harmless or args.update):
        _keep_a_real_bundle(args.out)

    from export.cli.learn import learn_anew
    from export.cli.update import learn_again, promote_rules
    from training.learning import cluster
    from training.learning.evidence import Evidence, read_pages

    beside = [] if args.update or args.paper else [*(args.benign or ()), *(args.harmless or ())]
    evidence = Evidence(read_pages(args.track_record or (), beside), find_logs(args.held_out or ()))
    logs = [*benign, *harmless, *evidence.held_out]
    with cluster.using(args.scheduler, logs, writes=True), progress.shown("exporting"):
        if not args.update:
            learn_anew(args, chosen, benign, harmless, evidence)
        elif promoting:
            promote_rules(args, chosen, evidence)
        else:
            learn_again(args, chosen, benign, harmless)
    return 0


def _check_what_is_asked(args: argparse.Namespace, has_captures: bool, promoting: bool) -> None:
    if promoting and (args.paper or args.ids or bool(args.update) == has_captures):
        raise PirdError(
            "to promote rules, give --track-record or --held-out with either --update BUNDLE or "
            "--benign, and without --ids or --paper"
        )
    if (args.update or args.ids) and not (promoting or (args.update and args.ids and has_captures)):
        raise PirdError(
            "to learn some IDs again, give --update BUNDLE, --ids and --benign; to promote rules, "
            "--update BUNDLE and --track-record"
        )


def _keep_a_real_bundle(folder: Path) -> None:
    """Someone who types the bare command to see its usage must not lose one."""
    from firmware_py.bundle import load_buses

    try:
        profiles = load_buses(folder).values()
    except PirdError:
        return
    if not all(profile.origin.get("simulated") for profile in profiles):
        raise PirdError(
            f"{folder} was learned from real drives; give --benign LOG|DIR, or name an --out "
            "for the simulated vehicle"
        )


def _ids(text: str) -> set[int]:
    try:
        return {parse_id(word) for word in text.split(",")}
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from error


def _bus_and_file(text: str) -> tuple[str, Path]:
    bus, _, file = text.partition("=")
    if not (bus and file):
        raise argparse.ArgumentTypeError(f"{text!r} is not like can0=powertrain.dbc")
    return bus, Path(file)


def configure(parser: cli.Parser) -> None:
    add = parser.add_argument
    parser.stray = "logs come after --benign, and a list of IDs or checks has commas"
    add(
        "--benign",
        type=Path,
        nargs="+",
        action="extend",
        metavar="LOG|DIR",
        help="captures without attacks (default: a simulated vehicle)",
    )
    add("--out", type=Path, default=DEFAULT_OUT, metavar="DIR", help="(default: bundle)")
    add(
        "--harmless",
        type=Path,
        nargs="+",
        action="extend",
        metavar="LOG|DIR",
        help="captures to learn whole, even where they look like an attack",
    )
    add(
        "--update",
        type=Path,
        metavar="BUNDLE",
        help="keep this bundle, but for --ids or promotions",
    )
    add("--ids", type=_ids, metavar="ID,...", help="learn these again, from --benign")
    for flag, metavar, about in (
        ("--track-record", "DIR", "what `pird pull` fetched, to promote the quiet rules"),
        ("--held-out", "LOG|DIR", "benign captures that are not learned, and count likewise"),
    ):
        add(flag, type=Path, nargs="+", action="extend", metavar=metavar, help=about)
    options.add_flags(parser)
    add(
        "--bus-dbc",
        type=_bus_and_file,
        action="append",
        metavar="BUS=FILE",
        help="with several buses",
    )
    options.add_scheduler(parser)
    add("--sign", type=Path, metavar="KEY", help="sign the bundle with this private SSH key")
