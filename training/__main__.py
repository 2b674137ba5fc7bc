"""python -m training: look at captures, evaluate the detector, reproduce the paper."""

from __future__ import annotations

import sys

from firmware_py import cli
from training.cli import evaluate, inspect, reproduce


def parser() -> cli.Parser:
    parser = cli.Parser(prog="python -m training", description=__doc__.partition(": ")[2])
    return cli.with_commands(parser, inspect, evaluate, reproduce)


if __name__ == "__main__":
    sys.exit(cli.main(parser()))
