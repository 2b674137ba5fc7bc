"""Show a gateway's events as they come over its serial line, or from its journal."""

from __future__ import annotations

import argparse
import json
import sys
from collections.abc import Iterator
from pathlib import Path

from firmware_py import cli
from firmware_py.config.settings import Settings
from firmware_py.errors import PirdError
from firmware_py.events import Event


def add_serial(parser: cli.Parser, about: str, required: bool) -> None:
    parser.add_argument("--serial", required=required, metavar="PORT", help=about)
    parser.add_argument(
        "--baud",
        type=cli.integer(1200, 12_000_000),
        default=Settings.baud,
        metavar="N",
        help="its speed (default: %(default)s)",
    )


def configure(parser: cli.Parser) -> None:
    parser.add_argument(
        "journal",
        type=Path,
        nargs="*",
        metavar="JOURNAL",
        help="files or folders, in place of a port",
    )
    add_serial(parser, "the gateway's serial line", required=False)
    parser.add_argument("--json", action="store_true", help="print each event as JSON")


def execute(args: argparse.Namespace) -> int:
    from firmware_py.cli.display import recorded_time, show, wants_colour
    from firmware_py.logs.journal import read_journals

    journals = getattr(args, "journal", [])
    if bool(journals) == bool(args.serial):
        raise PirdError("give either --serial PORT, or a journal's files or folder")
    for item in read_journals(journals) if journals else _listen(args.serial, args.baud):
        if args.json and not isinstance(item, str):
            print(json.dumps(item, separators=(",", ":")), flush=True)
        else:
            stream = sys.stderr if args.json else sys.stdout
            when = "--" if isinstance(item, str) else recorded_time(item["t"])
            if not isinstance(item, str) and "file" in item:
                when = f"{item['file']}: {when}"
            print(
                show(item, wants_colour(stream), when if journals else None),
                file=stream,
                flush=True,
            )
    return 0


def _listen(port: str, baud: int) -> Iterator[Event | str]:
    from hil.monitor.link import Link

    link = Link(port, baud)
    print(f"Listening on {cli.printable(port)}; stop with Ctrl-C.", file=sys.stderr)
    while True:
        yield from link.read()
