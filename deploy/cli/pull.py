"""Fetch a board's journal and the frames around its incidents, over ssh. The board keeps them."""

from __future__ import annotations

import argparse
import re
import shlex
from contextlib import closing
from pathlib import Path

from firmware_py import cli
from firmware_py.errors import PirdError
from firmware_py.host.disk import scratch_folder


def configure(parser: cli.Parser) -> None:
    add = parser.add_argument
    add("destination", metavar="USER@HOST")
    add("--out", type=Path, metavar="DIR", help="(default: evidence/HOST)")
    add("-o", "--ssh-option", action="append", default=[], metavar="KEY=VALUE", help="as for ssh")


def execute(args: argparse.Namespace) -> int:
    from deploy.evidence import unpack
    from deploy.remote import Remote

    host = re.sub(r"[^\w-]+", ".", args.destination.rpartition("@")[2]).strip(".")
    out = args.out or Path("evidence", host)
    if out.exists() and not out.is_dir():
        raise PirdError(f"{out} is not a folder; choose another --out")
    with (
        scratch_folder() as scratch,
        closing(Remote(args.destination, args.ssh_option, scratch)) as remote,
    ):
        remote.fetch_evidence(scratch / "evidence")
        found, new = unpack(scratch / "evidence", out)
    if not found:
        print("The board has kept nothing: it has had no event, or its kit has no journal.")
        return 0
    name = cli.printable(shlex.quote(str(out)))
    print(
        f"{name} has {found['journal']} journal file(s) and {found['captures']} capture(s) of the "
        f"board's; {new.total()} are new or longer. Read them with:"
    )
    print(f"    python -m hil monitor {name}")
    if found["captures"]:
        print(f"    python -m training evaluate {name} --bundle BUNDLE --report report.html")
    return 0
