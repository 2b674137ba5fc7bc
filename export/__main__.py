"""python -m export: learn a vehicle from benign captures and write a bundle."""

from __future__ import annotations

import argparse
import logging
import sys
from pathlib import Path

from firmware_py import cli
from firmware_py.errors import PirdError
from training.learning import options

logger = logging.getLogger("export")


def _export(args: argparse.Namespace) -> int:
    from export.summary import summarize
    from export.write import check_destination, write_bundle
    from firmware_py.logs import find_logs
    from training.learning.learn import learn, learn_simulated

    chosen = options.from_arguments(args)
    check_destination(args.out)
    if args.sign and not args.sign.is_file():
        raise PirdError(f"{args.sign} does not exist; give a private SSH key to --sign")
    if args.benign:
        learned = learn(find_logs(args.benign), chosen)
    else:
        logger.info("No --benign captures given: training on a simulated vehicle.")
        learned = learn_simulated(chosen)
    print(summarize(learned, args.out, write_bundle(learned, args.out, args.sign)))
    return 0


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
    options.add_flags(parser)
    add("--sign", type=Path, metavar="KEY", help="sign the bundle with this private SSH key")
    parser.set_defaults(handler=_export)
    return parser


if __name__ == "__main__":
    sys.exit(cli.main(parser()))
