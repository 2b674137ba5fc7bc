"""Fetch boards' drives, journals, track records and incidents' frames. The boards keep them."""

from __future__ import annotations

import argparse
import re
import shlex
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from deploy.cli import boards
from firmware_py import cli
from firmware_py.errors import PirdError
from firmware_py.host.disk import scratch_folder
from firmware_py.logs.pulled import CAPTURES, DRIVES, JOURNAL

if TYPE_CHECKING:
    from deploy.remote import Remote

EVIDENCE = Path("evidence")


def configure(parser: cli.Parser) -> None:
    boards.add_flags(parser)
    about = "for one board (default: evidence/HOST); for several, the folder above theirs"
    parser.add_argument("--out", type=Path, metavar="DIR", help=about)


def execute(args: argparse.Namespace) -> int:
    from deploy.remote import Remote

    hosts = boards.hosts(args, "--out")
    if args.out:
        _check_folder(args.out)
    if len(hosts) > 1:
        return _pull_from_fleet(hosts, args)
    out, password = args.out or EVIDENCE / _folder_of(hosts[0]), boards.password(args)
    with (
        scratch_folder() as scratch,
        closing(Remote(hosts[0], args.ssh_option, scratch, password=password)) as remote,
    ):
        new = _pull(remote, out)
    print(*_next_steps(out, new), sep="\n")
    return 0


def _check_folder(out: Path) -> None:
    if out.exists() and not out.is_dir():
        raise PirdError(f"{out} is not a folder; choose another --out")


def _folder_of(destination: str) -> str:
    return re.sub(r"[^\w-]+", ".", destination.rpartition("@")[2]).strip(".")


def _pull(remote: Remote, out: Path) -> Counter[str]:
    """Returns the files of each kind that are new or longer."""
    from deploy.evidence import listing, unpack

    _check_folder(out)
    with scratch_folder() as scratch:
        archives = scratch / "evidence", scratch / "drives"
        remote.fetch_evidence(*archives, listing(out))
        return sum((unpack(archive, out)[1] for archive in archives), Counter[str]())


def _pull_from_fleet(hosts: list[str], args: argparse.Namespace) -> int:
    from deploy import fleet

    above, folders = args.out or EVIDENCE, Counter(_folder_of(host).lower() for host in hosts)
    if (twice := max(folders, key=folders.__getitem__)) and folders[twice] > 1:
        raise PirdError(f"two of the boards would share {above / twice}; name each board once")

    def pull(remote: Remote) -> str:
        new = _pull(remote, out := above / _folder_of(remote.destination))
        if not out.exists():
            return "it has kept nothing: it has had no event, or its kit has no journal"
        counts = (new[kind] for kind in (JOURNAL, CAPTURES, DRIVES))
        return f"{out}: " + "{} journal file(s), {} capture(s), {} drive(s) new".format(*counts)

    results = fleet.visit(hosts, args.ssh_option, pull, args.jobs, True, boards.password(args))
    boards.show(results)
    if any(result.outcome == fleet.DONE for result in results):
        print(f"See them all with:\n    pird monitor --table {_quoted(above)}")
    return boards.verdict(results, "pull")


def _quoted(path: Path) -> str:
    return cli.printable(shlex.quote(str(path)))


def _next_steps(out: Path, new: Counter[str]) -> Iterator[str]:
    from deploy.evidence import TRACK, drives_in, kept_in, recorded_s

    name, drives, found = _quoted(out), drives_in(out), kept_in(out)
    if not (found or drives):
        yield "The board has kept nothing: it has had no event, or its kit has no journal."
    if found[JOURNAL] or found[CAPTURES]:
        yield (
            f"{name} has {found[JOURNAL]} journal file(s) and {found[CAPTURES]} capture(s) of "
            f"the board's; {new[JOURNAL] + new[CAPTURES]} are new or longer. Read them with:"
        )
        yield f"    pird monitor {name}"
    if found[CAPTURES]:
        yield f"    pird evaluate {name} --bundle BUNDLE --report report.html"
    if drives:
        yield (
            f"{name} has {len(drives)} drive(s), of {recorded_s(out) / 60:,.1f} min in all; "
            f"{new[DRIVES]} are new or longer. Train on them with:"
        )
        yield f"    pird export --benign {name}"
    if found[TRACK]:
        yield f"It has {found[TRACK]} page(s) of track record. Promote the quiet rules with:"
        yield f"    pird export --update BUNDLE --track-record {name} --out NEW"
