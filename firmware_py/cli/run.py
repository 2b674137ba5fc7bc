"""Watch a live bus, and report on standard output and a serial line."""

from __future__ import annotations

import argparse
import logging
from functools import partial

from firmware_py import cli
from firmware_py.cli.entry import skip_mf4_support
from firmware_py.config import settings

logger = logging.getLogger(__name__)


def configure(parser: cli.Parser) -> None:
    settings.add_flags(parser)


def execute(args: argparse.Namespace) -> int:
    from firmware_py.runtime.gateway import Gateway
    from firmware_py.sources import open_source

    skip_mf4_support()
    chosen = settings.from_arguments(args)
    if args.bitrate and chosen.driver == "socketcan":
        logger.warning(
            "SocketCAN ignores --bitrate; set it with `ip link set ... type can bitrate`"
        )
    Gateway(chosen, partial(open_source, chosen)).run()
    return 0
