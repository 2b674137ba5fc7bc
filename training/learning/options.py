"""What a user can choose about training."""

from __future__ import annotations

import argparse
from dataclasses import dataclass
from pathlib import Path

from firmware_py import cli
from firmware_py.bundle import MAX_K
from firmware_py.checks import CHECKS, CURRENT, REPLACED
from firmware_py.config import reading
from firmware_py.errors import PirdError
from firmware_py.model.timing import DEFAULT_K
from training.learners.calibration import DEFAULT_BUDGET

PAPER_K = 10
MODELS = ("iforest", "ocsvm", "lof", "hbos", "elliptic", "autoencoder")


@dataclass(frozen=True)
class Options:
    model: str = "iforest"
    checks: tuple[str, ...] = CURRENT
    paper: bool = False
    k: int | None = None  # the default depends on `paper`
    seed: int = 0
    false_alerts_per_hour: float = DEFAULT_BUDGET  # for all checks together
    channel: str | None = None
    dbc: Path | None = None

    def __post_init__(self) -> None:
        current = dict.fromkeys(REPLACED.get(name, name) for name in self.checks)
        object.__setattr__(self, "checks", tuple(current))

    @property
    def windows(self) -> int:
        """Odd windows in a row that confirm."""
        return self.k or (PAPER_K if self.paper else DEFAULT_K)


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--model", choices=MODELS, default=Options.model, help="the detector (default: iforest)")
    add(
        "--k",
        type=cli.integer(1, MAX_K),
        metavar="N",
        help=f"odd windows in a row that confirm (default: {DEFAULT_K}, or {PAPER_K} with --paper)",
    )
    add("--paper", action="store_true", help="the method as published, for study")
    add("--checks", type=_checks, metavar="NAME,...", help=f"(default: {', '.join(CURRENT)})")
    add(
        "--budget",
        type=cli.positive,
        metavar="N",
        help=f"false alerts an hour to aim for, over all checks (default: {DEFAULT_BUDGET})",
    )
    reading.add_dbc_flags(parser, "names and signal layouts for this bus")
    add("--seed", type=cli.integer(0, 2**32 - 1), default=0, metavar="N", help="(default: 0)")
    cli.add_channel(parser)


def add_scheduler(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run the work on this Dask cluster")


def from_arguments(args: argparse.Namespace) -> Options:
    if args.paper and args.checks not in (None, ("forest",)):
        raise PirdError("--paper is the forest alone, as published; leave out --checks or --paper")
    budget = args.budget or DEFAULT_BUDGET
    if args.paper and budget != DEFAULT_BUDGET:
        raise PirdError("--paper has its own threshold; leave out --budget or --paper")
    checks = args.checks or (("forest",) if args.paper else Options.checks)
    return Options(
        args.model, checks, args.paper, args.k, args.seed, budget, args.channel, args.dbc
    )


def _checks(text: str) -> tuple[str, ...]:
    chosen = {name.strip() for name in text.split(",")}
    if unknown := chosen - set(CHECKS):
        known = ",".join(CURRENT)
        raise argparse.ArgumentTypeError(f"no check {min(unknown)!r}; choose from {known}")
    return tuple(name for name in CHECKS if name in chosen)
