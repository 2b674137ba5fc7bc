"""python -m deploy: put the runtime and a bundle on a board."""

from __future__ import annotations

import sys

from deploy.cli import flash, kit, pull, push, sign
from firmware_py import cli


def parser() -> cli.Parser:
    parser = cli.Parser(prog="python -m deploy", description=__doc__.partition(": ")[2])
    return cli.with_commands(parser, kit, flash, push, pull, sign)


if __name__ == "__main__":
    sys.exit(cli.main(parser()))
