"""Measure attacks found, delay and false alerts, on ROAD or with a bundle on any capture."""

from __future__ import annotations

import argparse
from pathlib import Path

from firmware_py import cli
from firmware_py.errors import PirdError
from firmware_py.host.disk import write_whole
from firmware_py.host.wildcards import matches, only_match
from training.learning import options
from training.report.page import DOCTYPE


def configure(parser: cli.Parser) -> None:
    add = parser.add_argument
    add(
        "source", type=Path, metavar="ROAD_DIR|LOG", help="with --bundle, any log or folder of logs"
    )
    add("--bundle", type=Path, metavar="DIR", help="evaluate this bundle, and train nothing")
    add(
        "--report",
        type=cli.output_file(DOCTYPE.encode()),
        metavar="FILE.html",
        help="also write a page with plots",
    )
    options.add_flags(parser)


def execute(args: argparse.Namespace) -> int:
    from firmware_py.bundle import load_bundle
    from firmware_py.cli.columns import table
    from training.data import road
    from training.evaluation import outcomes
    from training.report.evaluation import render

    chosen = options.from_arguments(args)
    if args.bundle:
        if chosen != options.Options(channel=args.channel):
            raise PirdError(
                "--bundle is already trained; give the training flags to export instead"
            )
        paths = [log for source in matches(args.source) for log in road.logs_in(source)]
        result = outcomes.with_bundle(paths, load_bundle(args.bundle), args.channel)
    elif matches(args.source)[0].is_file():
        raise PirdError(f"{args.source} is one capture; give the --bundle to evaluate on it")
    else:
        result = outcomes.on_road(only_match(args.source), chosen)
    print(table(outcomes.HEADER, result.rows()), end="\n\n")
    print(*map(cli.printable, [result.method, *result.sentences()]), sep="\n")
    if args.report:
        page = render(result, args.source.resolve().name)
        write_whole(args.report, page.encode(errors="replace"), "--report")
    return 0
