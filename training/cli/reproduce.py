"""Run the paper's experiments: raw against residual features, for each detector."""

from __future__ import annotations

import argparse
import json
from pathlib import Path

from firmware_py import cli
from firmware_py.errors import PirdError
from firmware_py.host import progress
from firmware_py.host.disk import write_whole
from training.paper.plan import LABEL_POLICIES, METHODS, Plan
from training.report.page import DOCTYPE


def configure(parser: cli.Parser) -> None:
    add = parser.add_argument
    add("dataset", choices=("road", "hcrl"))
    add("folder", type=Path, metavar="DIR")
    add(
        "--detector",
        choices=METHODS,
        nargs="+",
        action="extend",
        metavar="NAME",
        help=f"(default: {', '.join(METHODS)})",
    )
    add("--seeds", type=cli.integer(1, 100), default=Plan.seeds, metavar="N", help="(default: 5)")
    add(
        "--window", type=cli.integer(3, 200), default=Plan.window, metavar="N", help="(default: 30)"
    )
    add(
        "--fpr", type=cli.positive, default=Plan.fpr, metavar="X", help="the budget (default: 0.01)"
    )
    add(
        "--labels",
        choices=LABEL_POLICIES,
        default=Plan.labels,
        help="which of a window's frames make it an attack (default: any)",
    )
    add("--masquerade", action="store_true", help="include ROAD's, which the paper leaves out")
    add("--importance", action="store_true", help="also shuffle and leave out each feature (slow)")
    add(
        "--json",
        type=cli.output_file(b'{\n "dataset"'),
        metavar="FILE",
        help="write every run here",
    )
    add(
        "--report",
        type=cli.output_file(DOCTYPE.encode()),
        metavar="FILE.html",
        help="write a page with plots",
    )


def execute(args: argparse.Namespace) -> int:
    from firmware_py.cli.columns import table
    from training.paper import datasets, summary
    from training.paper.study import study
    from training.report.reproduction import render

    if args.fpr >= 1:
        raise PirdError("--fpr is a share of windows; give one below 1, such as 0.01")
    detectors = tuple(dict.fromkeys(args.detector or METHODS))
    plan = Plan(detectors, args.seeds, args.window, args.fpr, args.labels, args.importance)
    if args.dataset == "road":
        captures = datasets.road_captures(args.folder, args.masquerade)
    else:
        captures = datasets.hcrl_captures(args.folder)
    with progress.shown("reproducing"):
        record = study(args.dataset, captures, plan)
    for title, header, rows in summary.tables(record):
        print(title, table(header, rows), "", sep="\n")
    print(*summary.verdict(record), sep="\n")
    if args.json:
        text = json.dumps(record, indent=1, allow_nan=False) + "\n"
        write_whole(args.json, text.encode(), "--json")
    if args.report:
        write_whole(args.report, render(record).encode(errors="replace"), "--report")
    return 0
