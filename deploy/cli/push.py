"""Install or update boards over ssh: a whole kit, or only --bundle, --suppress or --record."""

from __future__ import annotations

import argparse
import getpass
import sys
from collections.abc import Callable
from contextlib import closing
from typing import TYPE_CHECKING

from deploy.cli import recipe
from firmware_py import cli
from firmware_py.errors import PirdError
from firmware_py.host.disk import scratch_folder

if TYPE_CHECKING:
    from deploy.remote import Remote


def configure(parser: cli.Parser) -> None:
    add = parser.add_argument
    add("destination", metavar="USER@HOST")
    add("more", nargs="*", metavar="USER@HOST", help="more boards; ssh must ask for no password")
    add("--jobs", type=cli.integer(1, 64), default=4, metavar="N", help="boards at a time (4)")
    add("--keep-going", action="store_true", help="go on to other boards after a failure")
    add("--ask-password", action="store_true", help="ask for sudo's password, once for all boards")
    add("--rollback", action="store_true", help="go back to the release before")
    add("--no-record", action="store_true", help="stop recording; the drives so far are kept")
    add("-o", "--ssh-option", action="append", default=[], metavar="KEY=VALUE", help="as for ssh")
    recipe.add_flags(parser, required=False)


def execute(args: argparse.Namespace) -> int:
    from deploy.remote import Remote, check_destination

    hosts = list(dict.fromkeys([args.destination, *getattr(args, "more", ())]))
    for host in hosts:
        check_destination(host)
    if len(hosts) > 1:
        return _push_to_fleet(hosts, args)
    act = _action(args)
    with (
        scratch_folder() as scratch,
        closing(Remote(hosts[0], args.ssh_option, scratch, password=_password(args))) as remote,
    ):
        act(remote)
    return 0


def _password(args: argparse.Namespace) -> str | None:
    if not getattr(args, "ask_password", False):
        return None
    try:
        if sys.stdin.isatty():
            return getpass.getpass("sudo's password on the board(s): ")
        return input()
    except EOFError:
        raise PirdError("--ask-password got none; type it, or give it on standard input") from None


def _action(args: argparse.Namespace) -> Callable[[Remote], None]:
    from deploy.packaging import kit

    weaken, stop = getattr(args, "allow_weakening", False), getattr(args, "no_record", False)
    partial, whole = (
        recipe.describes_content(args) or stop,
        args.kit or recipe.describes_board(args),
    )
    if args.rollback:
        if partial or whole:
            raise PirdError("--rollback installs nothing; leave out the kit's flags")
        return lambda remote: remote.roll_back(weaken)
    recording = recipe.recording_of(args)
    if stop and (recording or args.kit):
        raise PirdError("--no-record goes with neither --record nor --kit; leave one out")
    if partial and not whole:
        settings = kit.recording(False, None) if stop else recording
        update = kit.bundle_kit(recipe.bundle_of(args, None) | kit.settings_part(settings))
        return lambda remote: remote.install(update)
    kit_for = recipe.source_of_kits(args)
    return lambda remote: remote.install(kit_for(remote.system), weaken)


def _push_to_fleet(hosts: list[str], args: argparse.Namespace) -> int:
    from deploy import fleet

    if args.vehicle:
        raise PirdError(
            "--vehicle would give every board one name; leave it out for their host names"
        )
    results = fleet.visit(
        hosts, args.ssh_option, _action(args), args.jobs, args.keep_going, _password(args)
    )
    width = max(map(len, hosts))
    for host, outcome, detail in (("board", "result", "detail"), *results):
        print(cli.printable(f"{host:{width}}  {outcome:9}  {detail}".rstrip()))
    if left := sum(result.outcome != fleet.DONE for result in results):
        raise PirdError(
            f"{left} of {len(hosts)} boards are not done; see the table, and push again"
        )
    return 0
