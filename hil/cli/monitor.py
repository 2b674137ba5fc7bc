"""Show a gateway's events as they come over its serial line."""

from __future__ import annotations

import argparse
import json
import sys

from firmware_py import cli
from firmware_py.config.settings import Settings


def add_serial(parser: cli.Parser, about: str, required: bool) -> None:
    parser.add_argument("--serial", required=required, metavar="PORT", help=about)
    parser.add_argument(
        "--baud",
        type=cli.integer(1200, 12_000_000),
        default=Settings.baud,
        metavar="N",
        help="its speed (default: %(default)s)",
    )


def configure(parser: cli.Parser) -> None:
    add_serial(parser, "the gateway's serial line", required=True)
    parser.add_argument("--json", action="store_true", help="print each event as JSON")


def execute(args: argparse.Namespace) -> int:
    from hil.monitor.display import show, wants_colour
    from hil.monitor.link import Link

    link = Link(args.serial, args.baud)
    print(f"Listening on {cli.printable(args.serial)}; stop with Ctrl-C.", file=sys.stderr)
    while True:
        for item in link.read():
            if args.json and not isinstance(item, str):
                print(json.dumps(item, separators=(",", ":")), flush=True)
            else:
                stream = sys.stderr if args.json else sys.stdout
                print(show(item, wants_colour(stream)), file=stream, flush=True)
