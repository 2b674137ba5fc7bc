"""Install or update boards over ssh: a whole kit, or only --bundle, --suppress or --record."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from contextlib import closing
from typing import TYPE_CHECKING

from deploy.cli import boards, recipe
from firmware_py import cli
from firmware_py.errors import PirdError
from firmware_py.host.disk import scratch_folder

if TYPE_CHECKING:
    from deploy.remote import Remote


def configure(parser: cli.Parser) -> None:
    add = parser.add_argument
    boards.add_flags(parser)
    add("--keep-going", action="store_true", help="go on to other boards after a failure")
    add("--rollback", action="store_true", help="go back to the release before")
    add("--no-record", action="store_true", help="stop recording; the drives so far are kept")
    recipe.add_flags(parser, required=False)


def execute(args: argparse.Namespace) -> int:
    from deploy.remote import Remote

    hosts = boards.hosts(args, "--bundle")
    if len(hosts) > 1:
        return _push_to_fleet(hosts, args)
    act = _action(args)
    with (
        scratch_folder() as scratch,
        closing(
            Remote(hosts[0], args.ssh_option, scratch, password=boards.password(args))
        ) as remote,
    ):
        act(remote)
    return 0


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
        hosts, args.ssh_option, _action(args), args.jobs, args.keep_going, boards.password(args)
    )
    boards.show(results)
    return boards.verdict(results, "push")
