"""Print the events that a bundle raises on a recorded capture."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from firmware_py import cli
from firmware_py.commands import skip_mf4_support


def configure(parser: cli.Parser) -> None:
    parser.add_argument("--bundle", type=Path, required=True, metavar="DIR")
    cli.add_channel(parser)
    parser.add_argument("log", type=Path, metavar="LOG", help="a capture in any known format")


def execute(args: argparse.Namespace) -> int:
    from firmware_py.bundle import load_bundle
    from firmware_py.engine import Engine
    from firmware_py.events import Encoder
    from firmware_py.logs import detect, read_log

    if detect(args.log).name != "MF4":
        skip_mf4_support()
    encoder = Encoder()
    for event in Engine(load_bundle(args.bundle)).scan(read_log(args.log, args.channel)):
        sys.stdout.write(encoder.line(event).decode())
    return 0
