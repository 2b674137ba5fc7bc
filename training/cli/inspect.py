"""Show a capture's buses, IDs and signals; or what protects each ID of a bundle.

Given two bundles, it shows what the second has gained and lost.
"""

from __future__ import annotations

import argparse
import json
import logging
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from firmware_py import cli
from firmware_py.cli.columns import cell, table
from firmware_py.config import reading
from firmware_py.errors import LogError, PirdError
from firmware_py.host.wildcards import only_match

logger = logging.getLogger(__name__)

USUAL_KBIT = 500
ID_COLUMNS = ("can_id", "frames", "period_ms", "longest_gap_ms", "lengths", "changing_bits")


def configure(parser: cli.Parser) -> None:
    parser.add_argument("log", type=Path, metavar="LOG|BUNDLE")
    parser.add_argument("other", type=Path, nargs="?", metavar="BUNDLE")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    reading.add_dbc_flags(parser, "compare the signals with its own")
    cli.add_channel(parser)


def execute(args: argparse.Namespace) -> int:
    from training.data.inventory import inventory

    for path in filter(None, (args.log, getattr(args, "other", None))):
        _refuse_logs(path, alone=not getattr(args, "other", None))
    if args.log.is_dir() or getattr(args, "other", None):
        return _bundles(args)
    found = inventory(only_match(args.log), args.channel, args.dbc)
    if steps := sum(bus["clock_steps_back"] for bus in found["buses"]):
        logger.warning(
            "%s: the clock steps back %d time(s); each starts a segment", args.log, steps
        )
    if args.json:
        print(json.dumps(found))
        return 0
    print(f"{cli.printable(found['file'])}: {found['format']}, {found['frames']:,} data frames")
    for bus in found["buses"]:
        print("", *_describe(bus), sep="\n")
    return 0


def _refuse_logs(path: Path, alone: bool) -> None:
    """Several of them, which would otherwise be taken for bundles."""
    from firmware_py.bundle import MANIFEST
    from firmware_py.logs import find_logs

    if path.is_file() and not alone:
        raise PirdError(f"{path} is no bundle; inspect one log at a time, or compare two bundles")
    if path.is_dir() and not (path / MANIFEST).exists():
        try:
            first, *more = find_logs([path])
        except LogError:
            return
        raise PirdError(
            f"{path} is a folder of {1 + len(more)} log(s); inspect one at a time, as in "
            f"`pird inspect {shlex.quote(str(first))}`"
        )


def _bundles(args: argparse.Namespace) -> int:
    from training.cli.bundles import compare_bundles, show_bundle

    if args.dbc:
        raise PirdError("--dbc is for a capture; leave it out")
    if getattr(args, "other", None):
        compare_bundles(args.log, args.other, args.json, args.channel)
    else:
        show_bundle(args.log, args.json, args.channel)
    return 0


def _describe(bus: dict[str, Any]) -> Iterator[str]:
    others = [
        f", {bus[f'{kind}_frames']:,} {kind.replace('fd', 'FD')}"
        for kind in ("fd", "attack", "remote", "error", "unlisted")
        if bus[f"{kind}_frames"]
    ]
    yield f"bus {bus['bus']}: {bus['frames']:,} frames in {bus['duration_s']:.1f} s" + "".join(
        others
    )
    if bus["frames_per_s"]:
        yield (
            f"load: {bus['frames_per_s']:,.0f} frames/s, about {bus['kbit_per_s']:.0f} kbit/s "
            f"({bus['kbit_per_s'] / USUAL_KBIT:.0%} of a {USUAL_KBIT} kbit/s bus)"
        )
    resolution_us, repeated = bus["timestamp_resolution_us"], bus["repeated_timestamps"]
    quality = "good" if (resolution_us or 0) <= 1000 else "batched, which is usable"
    yield (
        f"timestamps: steps of {cell(resolution_us)} us, {repeated / max(bus['frames'], 1):.0%} "
        f"repeated: {'too coarse for timing checks' if (resolution_us or 0) > 20_000 else quality}"
    )
    yield table(
        ["ID", "frames", "period ms", "longest gap ms", "lengths", "changing bits"],
        [[_joined(row[key]) for key in ID_COLUMNS] for row in bus["ids"]],
        digits=1,
    )
    yield from _signals(bus["ids"])


def _joined(value: Any) -> Any:
    return ",".join(map(str, value)) if isinstance(value, list) else value


def _signals(ids: list[dict[str, Any]]) -> Iterator[str]:
    found = [(row["can_id"], signal) for row in ids for signal in row["signals"]]
    if found:
        yield ""
        yield table(
            ["ID", "signal", "kind", "page", "not available", "in the DBC file"],
            [
                (
                    can_id,
                    s["where"],
                    "signed " * s["signed"] + s["kind"],
                    s["page"],
                    s["not_available"],
                    cli.printable(s["name"] or "-"),
                )
                for can_id, s in found
            ],
        )
    if any("signals_missed" in row for row in ids):
        same = sum(signal["name"] is not None for _, signal in found)
        moving = same + sum(len(row.get("signals_missed", ())) for row in ids)
        yield f"{same} of the DBC file's {moving} moving signals were found with the same bits"
