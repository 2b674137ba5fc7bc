#!/usr/bin/env python3
"""`python -m hil replay` as a script that runs from any folder."""

import sys
from pathlib import Path

if __name__ == "__main__":
    if not __package__:
        sys.path[0] = str(Path(__file__).resolve().parent.parent)
    try:
        from firmware_py import cli
        from hil.cli import replay
    except ModuleNotFoundError as error:
        print(f"error: {error}; run this with the Python of `make install`", file=sys.stderr)
        sys.exit(2)

    sys.exit(cli.main(cli.parser_of(replay, "hil/replay.py")))
