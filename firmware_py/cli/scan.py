"""Print the events that a bundle raises on a recorded capture."""

from __future__ import annotations

import argparse
import logging
import sys
from pathlib import Path

from firmware_py import cli
from firmware_py.cli.entry import skip_mf4_support

logger = logging.getLogger(__name__)


def configure(parser: cli.Parser) -> None:
    parser.add_argument("--bundle", type=Path, required=True, metavar="DIR")
    cli.add_channel(parser)
    parser.add_argument(
        "--workshop", action="store_true", help="it was recorded in one: diagnostics are notices"
    )
    parser.add_argument("log", type=Path, metavar="LOG", help="a capture in any known format")


def execute(args: argparse.Namespace) -> int:
    from firmware_py.bundle import load_bundle
    from firmware_py.engine import Engine
    from firmware_py.events import Encoder
    from firmware_py.frames import US
    from firmware_py.logs import detect, read_log
    from firmware_py.preprocess.conditions import SETTLE_US

    if detect(args.log).name != "MF4":
        skip_mf4_support()
    encoder = Encoder()
    engine = Engine(load_bundle(args.bundle))
    engine.workshop = getattr(args, "workshop", False)
    for event in engine.scan(read_log(args.log, args.channel)):
        sys.stdout.write(encoder.line(event).decode())
    if not engine.armed:
        logger.warning(
            "%s is too short to judge: most checks start %g s after the first frame",
            *(args.log, SETTLE_US / US),
        )
    return 0
