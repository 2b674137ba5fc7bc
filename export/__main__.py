"""python -m export: learn a vehicle from benign captures and write a bundle."""

from __future__ import annotations

import argparse
import logging
import sys
from pathlib import Path

from firmware_py import cli
from firmware_py.bundle import MAX_K
from firmware_py.checks import CHECKS
from firmware_py.errors import PirdError
from training.options import MODELS, Options

logger = logging.getLogger("export")


def _checks(text: str) -> tuple[str, ...]:
    chosen = {name.strip() for name in text.split(",")}
    if unknown := chosen - set(CHECKS):
        raise argparse.ArgumentTypeError(
            f"no check {min(unknown)!r}; choose from {','.join(CHECKS)}"
        )
    return tuple(name for name in CHECKS if name in chosen)


def _export(args: argparse.Namespace) -> int:
    from export.summary import summarize
    from export.write import check_destination, write_bundle
    from firmware_py.logs import find_logs
    from training.learn import learn, learn_simulated

    if args.paper and args.checks not in (None, ("forest",)):
        raise PirdError("--paper is the forest alone, as published; leave out --checks or --paper")
    checks = args.checks or (("forest",) if args.paper else Options.checks)
    options = Options(
        args.model, checks, args.paper, args.k, args.seed, args.budget, args.channel, args.dbc
    )
    check_destination(args.out)
    if args.benign:
        learned = learn(find_logs(args.benign), options)
    else:
        logger.info("No --benign captures given: training on a simulated vehicle.")
        learned = learn_simulated(options)
    print(summarize(learned, args.out, write_bundle(learned, args.out, args.sign)))
    return 0


def parser() -> cli.Parser:
    parser = cli.Parser(prog="python -m export", description=__doc__.partition(": ")[2])
    add = parser.add_argument
    add("--model", choices=MODELS, default=Options.model, help="the detector (default: iforest)")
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
        "--k",
        type=cli.integer(1, MAX_K),
        default=Options.k,
        metavar="N",
        help="odd windows in a row that raise an alert (default: %(default)s)",
    )
    add("--paper", action="store_true", help="the method as published, for study")
    add("--checks", type=_checks, metavar="NAME,...", help=f"(default: {', '.join(CHECKS)})")
    add(
        "--budget",
        type=cli.positive,
        default=Options.false_alerts_per_hour,
        metavar="N",
        help="the forest's false alerts an hour on held-out captures (default: %(default)s)",
    )
    add("--dbc", type=Path, metavar="FILE", help="names and signal layouts for this bus")
    cli.add_channel(parser)
    add("--seed", type=cli.integer(0, 2**32 - 1), default=0, metavar="N", help="(default: 0)")
    add("--sign", type=Path, metavar="KEY", help="sign the bundle with this private SSH key")
    parser.set_defaults(handler=_export)
    return parser


if __name__ == "__main__":
    sys.exit(cli.main(parser()))
