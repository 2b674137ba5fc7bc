"""python -m firmware_py: the gateway runtime."""

from __future__ import annotations

import os
import sys

# BLAS threads would only spin: no matrix here is large. This must precede numpy's import.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from firmware_py import cli
from firmware_py.cli import doctor, record, run, scan, workshop


def parser() -> cli.Parser:
    parser = cli.Parser(prog="python -m firmware_py", description="The gateway runtime.")
    return cli.with_commands(parser, run, scan, record, doctor, workshop)


if __name__ == "__main__":
    sys.exit(cli.main(parser()))
