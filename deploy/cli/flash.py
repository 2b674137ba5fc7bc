"""Prepare a Raspberry Pi OS card, so that its next boot installs a kit."""

from __future__ import annotations

import argparse
import difflib
from collections.abc import Iterator
from pathlib import Path

from deploy.board.files import write_atomically
from deploy.cli import recipe
from firmware_py import cli
from firmware_py.host.disk import needing_room

SHOWN = ("config.txt", "cmdline.txt", "firstrun.sh")


def configure(parser: cli.Parser) -> None:
    parser.add_argument(
        "--boot", type=Path, required=True, metavar="PATH", help="the mounted boot partition"
    )
    parser.add_argument("--dry-run", action="store_true", help="show the changes, and make none")
    recipe.add_flags(parser, required=False)


def execute(args: argparse.Namespace) -> int:
    from deploy import card

    card.check(args.boot)
    kit = recipe.given_or_built(args, lambda: card.system_of(args.boot))
    changes = card.plan(args.boot, kit, getattr(args, "allow_weakening", False))
    for path, content in changes.items():
        print(*map(cli.printable, _describe(args.boot, path, content)), sep="\n")
        if not args.dry_run:
            with needing_room(args.boot):
                write_atomically(path, content)
    if not changes:
        print("The card is already prepared; nothing changed.")
    elif args.dry_run:
        print("A dry run: nothing was written.")
    else:
        print(
            "Eject the card and boot it. The result appears in pird/install.log on this partition."
        )
    return 0


def _describe(boot: Path, path: Path, content: bytes) -> Iterator[str]:
    yield f"{'edit' if path.exists() else 'add '} {path.relative_to(boot).as_posix()}"
    if path.parent == boot and path.name in SHOWN:
        before, after = (
            text.decode(errors="replace").splitlines() for text in (path.read_bytes(), content)
        )
        # Changed lines only: the rest of Imager's script holds passwords.
        yield from (f"    {line}" for line in difflib.ndiff(before, after) if line[0] in "+-")
