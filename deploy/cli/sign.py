"""Sign a bundle or a suppression file with an SSH key, for gateways built with --trusted-key."""

from __future__ import annotations

import argparse
from pathlib import Path

from firmware_py import cli
from firmware_py.errors import PirdError


def configure(parser: cli.Parser) -> None:
    parser.add_argument("--bundle", type=Path, metavar="DIR")
    parser.add_argument("--suppress", type=Path, metavar="FILE")
    parser.add_argument("--key", type=Path, required=True, metavar="FILE", help="the private key")


def execute(args: argparse.Namespace) -> int:
    from firmware_py.bundle import load_buses
    from firmware_py.bundle.signature import sign, sign_file
    from firmware_py.bundle.suppressions import load_entries

    suppress = getattr(args, "suppress", None)
    if not (args.bundle or suppress):
        raise PirdError("nothing to sign; give --bundle DIR or --suppress FILE")
    for path, check, seal in (
        (args.bundle, load_buses, sign),
        (suppress, load_entries, sign_file),
    ):
        if path:
            check(path)
            seal(path, args.key)
            print(f"Signed {cli.printable(str(path))}.")
    return 0
