"""Measure attacks found, delay and false alerts, on ROAD or with a bundle on any capture."""

from __future__ import annotations

import argparse
import json
import logging
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from firmware_py import cli
from firmware_py.errors import PirdError
from firmware_py.host import progress
from firmware_py.host.disk import write_whole
from firmware_py.host.wildcards import matches, only_match
from training.evaluation.limits import Limit, limit_in
from training.learning import options
from training.report.page import DOCTYPE

if TYPE_CHECKING:
    from firmware_py.config.suppress_file import Entry
    from training.evaluation.journal import Comparison
    from training.evaluation.outcomes import Evaluation
    from training.evaluation.results import Figures
    from training.evaluation.simulation import Simulation

logger = logging.getLogger(__name__)

TRIES = 2
EXIT_OVER_LIMIT = 1
# A program may have made its arguments itself, without the flags that are newer than it.
DEFAULTS = {
    "more": (),
    "suppress": None,
    "simulate": False,
    "tries": TRIES,
    "scheduler": None,
    "anomalies_as_alerts": False,
    **dict.fromkeys(("json", "baseline", "max_false_alerts", "min_found")),
}


class _Found(NamedTuple):
    evaluation: Evaluation
    entries: list[Entry]
    simulations: list[Simulation]
    comparison: Comparison | None = None  # with a gateway's journal


def configure(parser: cli.Parser) -> None:
    add = parser.add_argument
    add(
        "source", type=Path, metavar="ROAD_DIR|LOG", help="with --bundle, any log or folder of logs"
    )
    add("more", type=Path, nargs="*", metavar="LOG", help="with --bundle, more of them")
    add("--bundle", type=Path, metavar="DIR", help="evaluate this bundle, and train nothing")
    add(
        "--report",
        type=cli.output_file(DOCTYPE.encode()),
        metavar="FILE.html",
        help="also write a page with plots, and FILE.suppress.toml for its incidents",
    )
    add("--json", action="store_true", help="print one JSON object")
    add(
        "--max-false-alerts",
        type=limit_in("/h", 1e9),
        metavar="N|N/h",
        help=f"exit {EXIT_OVER_LIMIT} with more, in all or an hour",
    )
    add(
        "--min-found",
        type=limit_in("%", 100),
        metavar="N|N%",
        help=f"exit {EXIT_OVER_LIMIT} if fewer attacks raise an alert",
    )
    add("--baseline", type=Path, metavar="DIR", help="the gateway's bundle, if --bundle is new")
    cli.add_suppress(parser)
    cli.add_anomalies_as_alerts(parser)
    add(
        "--simulate",
        action="store_true",
        help="with --bundle: put attacks of each kind into these benign drives, on each ID",
    )
    add(
        "--tries",
        type=cli.integer(1, 1000),
        default=TRIES,
        metavar="N",
        help="simulated attacks of each kind on each ID (default: %(default)s)",
    )
    options.add_flags(parser)
    options.add_scheduler(parser)


def execute(args: argparse.Namespace) -> int:
    from training.evaluation.provenance import provenance
    from training.evaluation.results import failures, figures

    args = argparse.Namespace(**{**DEFAULTS, **vars(args)})
    with progress.shown("evaluating"):
        found = _with_bundle(args) if args.bundle else _on_road(args)
    evaluation, entries = found.evaluation, found.entries
    numbers = figures(evaluation, found.simulations, found.comparison)
    if args.json or args.report:
        numbers["tested"] = provenance(evaluation, args.bundle, args.suppress, entries, args.dbc)
    failed = list(failures(numbers, args.max_false_alerts, args.min_found))
    limited = args.max_false_alerts or args.min_found
    if args.json:
        print(json.dumps({**numbers, "passed": not failed if limited else None, "failed": failed}))
    else:
        _show(evaluation, found.simulations, found.comparison)
        if limited:
            print(
                "", *map(cli.printable, _verdict(failed, numbers, args.max_false_alerts)), sep="\n"
            )
    if args.report:
        _report(args, found, numbers["tested"])
    return EXIT_OVER_LIMIT * bool(failed)


def _verdict(failed: list[str], numbers: Figures, most_false: Limit | None) -> list[str]:
    if failed:
        return [f"FAILED: {why}." for why in failed]
    bound = numbers["benign"]["bound_per_hour"]
    unproven = most_false and most_false.unit and bound > most_false.number
    too_little = f" This much traffic shows only that the rate is under {bound or 0:,.1f}/h."
    return ["Passed: it is within the limits." + too_little * bool(unproven)]


def _show(result: Evaluation, simulations: list[Simulation], comparison: Comparison | None) -> None:
    from firmware_py.cli.columns import table
    from training.evaluation import journal
    from training.evaluation.outcomes import FALSE_HEADER, HEADER
    from training.evaluation.simulation import CLAIM_HEADER, ID_HEADER, KIND_HEADER

    print(table(HEADER, result.rows()), end="\n\n")
    if false := list(result.false_alert_rows()):
        print(table(FALSE_HEADER, false, digits=1), end="\n\n")
    print(*map(cli.printable, [result.method, *result.sentences()]), sep="\n")
    if comparison:
        print(
            "",
            table(journal.HEADER, comparison.rows()),
            "",
            *map(cli.printable, comparison.sentences()),
            sep="\n",
        )
    for own in simulations:
        tables = [table(ID_HEADER, own.by_id()), table(KIND_HEADER, own.by_kind())]
        tables += [table(CLAIM_HEADER, rows) for rows in [list(own.by_claim())] if rows]
        print("", own.sentence(), "", "\n\n".join(tables), *own.claim_sentences(), sep="\n")


def _report(args: argparse.Namespace, found: _Found, tested: Figures) -> None:
    from training.report.entries import write_beside
    from training.report.evaluation import entries_of, render

    name = args.source.resolve().name
    page = render(found.evaluation, name, found.simulations, found.comparison, tested)
    write_whole(args.report, page.encode(errors="replace"), "--report")
    if path := write_beside(args.report, entries_of(found.evaluation)):
        logger.info("Wrote %s, to mute what is harmless. Fill in `why` for each entry.", path)


def _warn_of_unknown_ids(
    args: argparse.Namespace, entries: list[Entry], result: Evaluation
) -> None:
    from firmware_py.bundle.suppressions import warn_of_unknown_ids

    heard = {can_id for outcome in result.outcomes for can_id in outcome.heard}
    profiles = {id(outcome.profile): outcome.profile for outcome in result.outcomes}
    warn_of_unknown_ids(args.suppress, entries, profiles.values(), heard)


def _with_bundle(args: argparse.Namespace) -> _Found:
    from firmware_py.bundle.folder import load_chosen
    from firmware_py.bundle.suppressions import entries_for_today
    from firmware_py.dbc.naming import with_names
    from firmware_py.logs.pulled import journal_of
    from firmware_py.model.profile import with_setting
    from training.data import road
    from training.evaluation.journal import compare
    from training.evaluation.outcomes import with_buses
    from training.evaluation.simulation import simulate
    from training.learning import cluster

    plain = options.Options(channel=args.channel, seed=args.seed * args.simulate, dbc=args.dbc)
    if options.from_arguments(args) != plain:
        raise PirdError("--bundle is already trained; give the training flags to export instead")
    sources = [found for source in (args.source, *args.more) for found in matches(source)]
    paths = list(dict.fromkeys(log for source in sources for log in road.logs_in(source)))
    profiles = with_setting(load_chosen(args.bundle, args.channel), args.anomalies_as_alerts)
    profiles = with_names(profiles, args.dbc)
    journals = list(dict.fromkeys(filter(None, map(journal_of, sources))))
    if args.baseline and not journals:
        raise PirdError("--baseline is for a journal; give a folder that `pird pull` filled")
    baseline = args.baseline and load_chosen(args.baseline, args.channel)
    entries, simulations = entries_for_today(args.suppress, profiles), []
    with cluster.using(args.scheduler, paths, writes=False):
        with progress.part(0, 0.03 if args.simulate else 1):
            result = with_buses(paths, profiles, args.channel, entries)
        for bus, profile in progress.each([*profiles.items()] * bool(args.simulate)):
            benign = [
                o.path for o in result.outcomes if o.path and o.bus == bus and not o.case.attacks
            ]
            found = simulate(benign, profile, bus or args.channel, entries, args.tries, args.seed)
            simulations.append(replace(found, bus=bus))
    _warn_of_unknown_ids(args, entries, result)
    if all(outcome.unjudged for outcome in result.outcomes):
        logger.warning("no capture was judged; check --bundle and --channel")
    comparison = compare(journals, paths, profiles, entries, baseline, args.channel)
    return _Found(
        result, entries, simulations, comparison if comparison.reruns or comparison.damage else None
    )


def _on_road(args: argparse.Namespace) -> _Found:
    from firmware_py.bundle import is_bundle
    from firmware_py.bundle.suppressions import entries_for_today
    from firmware_py.logs.pulled import journal_of, log_folders
    from training.data.road import PUBLISHED
    from training.evaluation.outcomes import on_road
    from training.learning import cluster

    chosen = options.from_arguments(args)
    if args.simulate:
        raise PirdError("--simulate tries a bundle on benign drives; give the --bundle")
    if any(
        journal_of(source) or log_folders(source) != [source] for source in matches(args.source)
    ):
        raise PirdError(f"{args.source} is a gateway's; give the --bundle to evaluate on it")
    if args.baseline:
        raise PirdError("--baseline is compared with another bundle; give that as --bundle")
    if not matches(args.source)[0].exists():
        raise PirdError(f"{args.source} does not exist; give logs, or ROAD's folder. {PUBLISHED}")
    if is_bundle(args.source):
        raise PirdError(
            f"{args.source} is a bundle; write --bundle {args.source}, and then the logs"
        )
    if args.more or matches(args.source)[0].is_file() or _holds_only_logs(args.source):
        raise PirdError(
            f"there is no bundle to evaluate on {args.source}; add --bundle DIR, which "
            "`pird export` makes. Only ROAD's folder needs none"
        )
    entries = entries_for_today(args.suppress)
    with cluster.using(args.scheduler, [root := only_match(args.source)], writes=True):
        result = on_road(root, chosen, entries, not args.anomalies_as_alerts)
    _warn_of_unknown_ids(args, entries, result)
    return _Found(result, entries, [])


def _holds_only_logs(folder: Path) -> bool:
    from firmware_py.logs import find_logs
    from training.data import road

    try:
        return not road.attacks_folder(only_match(folder)) and bool(find_logs([folder]))
    except PirdError:
        return False
