"""Write a benign drive to a candump log, for training."""

from __future__ import annotations

import argparse
import math
import sys
from pathlib import Path

from firmware_py import cli
from firmware_py.cli.entry import skip_mf4_support
from firmware_py.config import settings
from firmware_py.config.wiring import named_buses


def configure(parser: cli.Parser) -> None:
    parser.stray = "name the bus with --iface, and the log with --out"
    parser.add_argument(
        "--out", type=Path, required=True, metavar="LOG", help="a new file; .gz compresses it"
    )
    parser.add_argument(
        "--seconds",
        type=cli.positive,
        default=math.inf,
        metavar="S",
        help="(default: until Ctrl-C)",
    )
    settings.add_flags(parser, "iface", "driver", "bitrate", "bench", "buses")


def execute(args: argparse.Namespace) -> int:
    from firmware_py.events import Encoder
    from firmware_py.runtime.recorder import record_buses, watch_of

    skip_mf4_support()
    chosen = settings.from_arguments(args)
    watches = [watch_of(bus, own) for bus, own in named_buses(chosen).items()]
    summary = record_buses(args.out, watches or [watch_of(None, chosen)], args.seconds)
    sys.stdout.write(Encoder().line(summary).decode())
    return 0
