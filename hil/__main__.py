"""python -m hil: read a gateway's events, replay captures to it, measure it, or see a demo."""

from __future__ import annotations

import os
import sys

# BLAS threads would add their spinning to the CPU time measured. This must precede numpy's import.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from firmware_py import cli
from hil.cli import bench, demo, monitor, replay


def parser() -> cli.Parser:
    parser = cli.Parser(prog="python -m hil", description=__doc__.partition(": ")[2])
    return cli.with_commands(parser, monitor, replay, bench, demo)


if __name__ == "__main__":
    sys.exit(cli.main(parser()))
