"""python -m export: the same as `pird export`."""

from __future__ import annotations

import sys

from export.cli import export
from firmware_py import cli


def parser() -> cli.Parser:
    return cli.parser_of(export, "python -m export")


if __name__ == "__main__":
    sys.exit(cli.main(parser()))
