"""What `push` and `pull` share: the boards, sudo's password, and the table at the end."""

from __future__ import annotations

import argparse
import getpass
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from firmware_py import cli
from firmware_py.errors import PirdError

if TYPE_CHECKING:
    from deploy.fleet import Result


def add_flags(parser: cli.Parser) -> None:
    add = parser.add_argument
    add("destination", metavar="USER@HOST")
    add("more", nargs="*", metavar="USER@HOST", help="more boards; ssh must ask for no password")
    add("--jobs", type=cli.integer(1, 64), default=4, metavar="N", help="boards at a time (4)")
    add("--ask-password", action="store_true", help="ask for sudo's password, once for all boards")
    add("-o", "--ssh-option", action="append", default=[], metavar="KEY=VALUE", help="as for ssh")


def hosts(args: argparse.Namespace, folder_flag: str) -> list[str]:
    """A name without a slash may be a host's, even if a folder here has it too."""
    from deploy.remote import check_destination

    given = list(dict.fromkeys([args.destination, *getattr(args, "more", ())]))
    for host in given:
        if "/" in host and Path(host).is_dir():
            raise PirdError(f"{host} is a folder here, and no board; write {folder_flag} {host}")
        check_destination(host)
    return given


def password(args: argparse.Namespace) -> str | None:
    if not getattr(args, "ask_password", False):
        return None
    try:
        if sys.stdin.isatty():
            return getpass.getpass("sudo's password on the board(s): ")
        return input()
    except EOFError:
        raise PirdError("--ask-password got none; type it, or give it on standard input") from None


def show(results: Sequence[Result]) -> None:
    width = max(len(result.host) for result in results)
    for host, outcome, detail in (("board", "result", "detail"), *results):
        print(cli.printable(f"{host:{width}}  {outcome:9}  {detail}".rstrip()))


def verdict(results: Sequence[Result], verb: str) -> int:
    from deploy.fleet import DONE

    if left := sum(result.outcome != DONE for result in results):
        raise PirdError(
            f"{left} of {len(results)} boards are not done; see the table, and {verb} again"
        )
    return 0
