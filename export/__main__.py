"""python -m export: learn a vehicle from benign captures and write a bundle."""

from __future__ import annotations

import argparse
import contextlib
import logging
import sys
from pathlib import Path

from firmware_py import cli
from firmware_py.errors import PirdError, SeveralBuses
from firmware_py.frames import parse_id
from training.learning import options

logger = logging.getLogger("export")

# A program may have made its arguments itself, without the flags that are newer than it.
DEFAULTS = dict.fromkeys(("harmless", "update", "ids", "bus_dbc", "scheduler"))


def _export(args: argparse.Namespace) -> int:
    from export.write import check_destination
    from firmware_py.logs import find_logs
    from training.learning import cluster

    args = argparse.Namespace(**{**DEFAULTS, **vars(args)})
    chosen = options.from_arguments(args)
    check_destination(args.out)
    if args.sign and not args.sign.is_file():
        raise PirdError(f"{args.sign} does not exist; give a private SSH key to --sign")
    benign, harmless = find_logs(args.benign or ()), find_logs(args.harmless or ())
    with cluster.using(args.scheduler, [*benign, *harmless], writes=True):
        return (_update if args.update or args.ids else _learn)(args, chosen, benign, harmless)


def _learn(
    args: argparse.Namespace, chosen: options.Options, benign: list[Path], harmless: list[Path]
) -> int:
    from export.summary import summarize
    from export.write import write_bundle, write_buses
    from training.learning.buses import learn_buses
    from training.learning.learn import learn, learn_simulated

    if not (benign or harmless):
        logger.info("No --benign captures given: training on a simulated vehicle.")
    learned, dbcs = None, dict(args.bus_dbc or ())
    if dbcs and (args.channel or not (benign or harmless)):
        raise PirdError("--bus-dbc is for captures of several buses; use --dbc for one")
    if not dbcs:
        with contextlib.suppress(SeveralBuses):
            learned = (
                learn(benign, chosen, harmless) if benign or harmless else learn_simulated(chosen)
            )
    if learned:
        print(summarize(learned, args.out, write_bundle(learned, args.out, args.sign)))
        return 0
    buses = learn_buses(benign, chosen, harmless, dbcs)
    for (name, own), error in zip(
        buses.items(), write_buses(buses, args.out, args.sign), strict=True
    ):
        print(cli.printable(f"== The bus {name}"), summarize(own, args.out, error), "", sep="\n")
    return 0


def _update(
    args: argparse.Namespace, chosen: options.Options, benign: list[Path], harmless: list[Path]
) -> int:
    from export.summary import summarize_update
    from export.write import write_update
    from firmware_py.bundle import load_bundle
    from training.learning.learn import log_sources
    from training.learning.relearn import relearn

    if not (args.update and args.ids and (benign or harmless)):
        raise PirdError("to learn some IDs again, give --update BUNDLE, --ids and --benign")
    if chosen != options.Options(seed=args.seed, channel=args.channel, dbc=args.dbc):
        raise PirdError(
            "--update keeps the bundle's model, checks and budget; leave those flags out"
        )
    old = load_bundle(args.update, channel=args.channel)
    result = relearn(old, args.ids, log_sources(benign, args.channel, harmless), chosen)
    write_update(result.profile, args.update, args.out, args.sign, args.channel)
    print(summarize_update(old, result, args.out))
    return 0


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


def parser() -> cli.Parser:
    parser = cli.Parser(prog="python -m export", description=__doc__.partition(": ")[2])
    add = parser.add_argument
    add(
        "--benign",
        type=Path,
        nargs="+",
        action="extend",
        metavar="LOG|DIR",
        help="captures without attacks (default: a simulated vehicle)",
    )
    add("--out", type=Path, default=Path("bundle"), metavar="DIR", help="(default: bundle)")
    add(
        "--harmless",
        type=Path,
        nargs="+",
        action="extend",
        metavar="LOG|DIR",
        help="captures to learn whole, even where they look like an attack",
    )
    add("--update", type=Path, metavar="BUNDLE", help="keep this bundle, but for --ids")
    add("--ids", type=_ids, metavar="ID,...", help="learn these again, from --benign")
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
    parser.set_defaults(handler=_export)
    return parser


if __name__ == "__main__":
    sys.exit(cli.main(parser()))
