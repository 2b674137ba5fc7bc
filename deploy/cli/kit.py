"""Build an offline kit: the runtime, its wheels, a bundle, the settings and the installer."""

from __future__ import annotations

import argparse

from deploy.board.system import describe_links
from deploy.cli import recipe
from firmware_py import cli
from firmware_py.errors import PirdError
from firmware_py.host.disk import write_whole

GZIP = b"\x1f\x8b"


def configure(parser: cli.Parser) -> None:
    parser.add_argument(
        "--out",
        type=cli.output_file(GZIP),
        default=recipe.DEFAULT_KIT,
        metavar="FILE",
        help="(default: %(default)s)",
    )
    recipe.add_flags(parser, required=True)


def execute(args: argparse.Namespace) -> int:
    from deploy.packaging.kit import describe, read_kit

    if args.out.exists():
        try:
            read_kit(args.out)
        except PirdError as error:
            raise PirdError(f"{args.out} exists and is not a kit; choose another --out") from error
    kit = recipe.build(args)
    write_whole(args.out, kit, "--out")
    target = describe(kit)
    mode = "acknowledging, for a bench" if target["bench"] else "listen-only"
    mode += ", recording" * bool(getattr(args, "record", False))
    print(
        f"Wrote {cli.printable(str(args.out))}, {len(kit) / 1e6:.1f} MB: {target['board']} with "
        f"{target['system']} (Python {target['python']}), {cli.printable(describe_links(target))}, "
        f"{mode}; events on {target['serial']}."
    )
    return 0
