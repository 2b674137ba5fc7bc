"""Let a workshop use diagnostics for a while: a gateway then gives notices in place of alerts."""

from __future__ import annotations

import argparse

from firmware_py import cli
from firmware_py.config import settings
from firmware_py.errors import PirdError
from firmware_py.runtime.workshop import MAX_MINUTES, grant


def configure(parser: cli.Parser) -> None:
    parser.add_argument(
        "minutes", type=cli.integer(0, MAX_MINUTES), metavar="MINUTES", help="0 ends it"
    )
    settings.add_flags(parser, "state")


def execute(args: argparse.Namespace) -> int:
    state = settings.from_arguments(args).state
    if state is None:
        raise PirdError("give the --state folder that the gateway runs with, or its --config")
    grant(state, args.minutes)
    if args.minutes:
        print(f"Diagnostics are notices for {args.minutes} minutes, and then alerts again.")
    else:
        print("Diagnostics raise alerts again.")
    return 0
