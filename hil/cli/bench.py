"""Measure speed, latency and memory on this machine. The targets are for a desktop core."""

from __future__ import annotations

import argparse
import logging
import os
import platform
from pathlib import Path

from firmware_py import cli
from firmware_py.errors import PirdError
from firmware_py.host.disk import scratch_folder

logger = logging.getLogger(__name__)


def configure(parser: cli.Parser) -> None:
    add, sizes = parser.add_argument, parser.add_mutually_exclusive_group()
    add(
        "--road",
        type=Path,
        default=os.environ.get("ROAD_DIR") or None,
        metavar="DIR",
        help="measure on ROAD, with the [train] extra (default: $ROAD_DIR, else simulated traffic)",
    )
    add("--bundle", type=Path, metavar="DIR", help="measure this bundle...")
    add("--log", type=Path, metavar="LOG", help="...on this capture of its vehicle")
    cli.add_channel(parser)
    for name, about in (
        ("quick", "a rough look, in half a minute"),
        ("full", "also 50 million frames live, and 25 million through export"),
    ):
        sizes.add_argument(f"--{name}", dest="size", action="store_const", const=name, help=about)


def execute(args: argparse.Namespace) -> int:
    from firmware_py.cli.columns import table
    from firmware_py.logs import load_log
    from hil.bench.suite import SIZES, figures
    from hil.bench.workload import Workload

    if bool(args.bundle) != bool(args.log):
        raise PirdError("--bundle and --log go together; give both, or neither")
    own = Workload(args.bundle, load_log(args.log, args.channel)) if args.log else None
    if own and own.frames.t_us[-1] - own.frames.t_us[0] < 5_000_000:
        raise PirdError(f"{args.log} is too short to measure on; give at least 5 s of traffic")
    with scratch_folder() as scratch:
        found = figures(SIZES[args.size or "usual"], scratch, args.road, own)
        rows = [figure.row() for figure in found]
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    print(table(["measure", "value", "unit", "target", ""], rows))
    return 0
