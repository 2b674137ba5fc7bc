"""Install or update a board over ssh: a whole kit, or only its --bundle or its --suppress file."""

from __future__ import annotations

import argparse
from contextlib import closing

from deploy.cli import recipe
from firmware_py import cli
from firmware_py.errors import PirdError
from firmware_py.host.disk import scratch_folder


def configure(parser: cli.Parser) -> None:
    add = parser.add_argument
    add("destination", metavar="USER@HOST")
    add("--rollback", action="store_true", help="go back to the release before")
    add("-o", "--ssh-option", action="append", default=[], metavar="KEY=VALUE", help="as for ssh")
    recipe.add_flags(parser, required=False)


def execute(args: argparse.Namespace) -> int:
    from deploy.packaging import kit
    from deploy.remote import Remote

    suppress = getattr(args, "suppress", None)
    if args.rollback and (args.kit or args.bundle or suppress or recipe.describes_board(args)):
        raise PirdError("--rollback installs nothing; leave out the kit's flags")
    weaken = getattr(args, "allow_weakening", False)
    with (
        scratch_folder() as scratch,
        closing(Remote(args.destination, args.ssh_option, scratch)) as remote,
    ):
        if args.rollback:
            remote.roll_back(weaken)
        elif (args.bundle or suppress) and not (args.kit or recipe.describes_board(args)):
            files = kit.bundle_part(args.bundle, args.allow_simulated, None) if args.bundle else {}
            remote.install(
                kit.bundle_kit(files | (kit.suppress_part(suppress, None) if suppress else {}))
            )
        else:
            remote.install(recipe.given_or_built(args, remote.system), weaken)
    return 0
