"""Fetch a board's drives, journal, track record and incidents' frames. The board keeps them."""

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
    from deploy.evidence import TRACK, drives_in, listing, recorded_s, unpack
    from deploy.remote import Remote

    host = re.sub(r"[^\w-]+", ".", args.destination.rpartition("@")[2]).strip(".")
    out = args.out or Path("evidence", host)
    if out.exists() and not out.is_dir():
        raise PirdError(f"{out} is not a folder; choose another --out")
    with (
        scratch_folder() as scratch,
        closing(Remote(args.destination, args.ssh_option, scratch)) as remote,
    ):
        remote.fetch_evidence(scratch / "evidence", scratch / "drives", listing(out))
        found, new = unpack(scratch / "evidence", out)
        new_drives = unpack(scratch / "drives", out)[1].total()
    name, drives = cli.printable(shlex.quote(str(out))), drives_in(out)
    if not (found or drives):
        print("The board has kept nothing: it has had no event, or its kit has no journal.")
    if found:
        print(
            f"{name} has {found['journal']} journal file(s) and {found['captures']} capture(s) of "
            f"the board's; {new['journal'] + new['captures']} are new or longer. Read them with:"
        )
        print(f"    python -m hil monitor {name}")
    if found["captures"]:
        print(f"    python -m training evaluate {name} --bundle BUNDLE --report report.html")
    if drives:
        print(
            f"{name} has {len(drives)} drive(s), of {recorded_s(out) / 60:,.1f} min in all; "
            f"{new_drives} are new or longer. Train on them with:"
        )
        print(f"    python -m export --benign {name}")
    if found[TRACK]:
        print(f"It has {found[TRACK]} page(s) of track record. Promote the quiet rules with:")
        print(f"    python -m export --update BUNDLE --track-record {name} --out NEW")
    return 0
