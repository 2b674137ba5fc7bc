"""Watch live buses, and report on standard output and a serial line."""

from __future__ import annotations

import argparse
import logging

from firmware_py import cli
from firmware_py.cli.entry import skip_mf4_support
from firmware_py.config import settings

logger = logging.getLogger(__name__)


def configure(parser: cli.Parser) -> None:
    parser.stray = "give a bus to --iface, or settings to --config; for a log, use `pird scan`"
    settings.add_flags(parser)


def execute(args: argparse.Namespace) -> int:
    from firmware_py.runtime.gateway import Gateway

    skip_mf4_support()
    chosen = settings.from_arguments(args)
    if args.bitrate and chosen.driver == "socketcan":
        logger.warning(
            "SocketCAN ignores --bitrate; set it with `ip link set ... type can bitrate`"
        )
    Gateway(chosen).run()
    return 0
