"""Sign a bundle with an SSH key, for gateways built with --trusted-key."""

from __future__ import annotations

import argparse
from pathlib import Path

from firmware_py import cli


def configure(parser: cli.Parser) -> None:
    parser.add_argument("--bundle", type=Path, required=True, metavar="DIR")
    parser.add_argument("--key", type=Path, required=True, metavar="FILE", help="the private key")


def execute(args: argparse.Namespace) -> int:
    from firmware_py.bundle import load_bundle
    from firmware_py.bundle.signature import sign

    load_bundle(args.bundle)
    sign(args.bundle, args.key)
    print(f"Signed {cli.printable(str(args.bundle))}.")
    return 0
