"""Changes a bundle without training it anew: some IDs are learned again, or rules promoted."""

from __future__ import annotations

import argparse
from pathlib import Path

from export.summary import summarize_promotion, summarize_update
from export.write import write_update, write_updates
from firmware_py import cli
from firmware_py.bundle import load_bundle
from firmware_py.bundle.folder import load_chosen
from firmware_py.errors import PirdError
from training.learning.evidence import Evidence
from training.learning.learn import log_sources
from training.learning.options import Options
from training.learning.relearn import relearn


def promote_rules(args: argparse.Namespace, chosen: Options, evidence: Evidence) -> None:
    if chosen != Options(channel=args.channel, false_alerts_per_hour=chosen.false_alerts_per_hour):
        raise PirdError("--update keeps the bundle's model and rules; leave those flags out")
    profiles, said = (
        load_chosen(args.update, args.channel),
        [f"Wrote {cli.printable(str(args.out))}"],
    )
    for bus, old in profiles.items():
        if not old.graded or old.paper:
            raise PirdError(
                f"{args.update} gives no anomalies, so it has no rule to promote; export a new "
                "bundle from the captures, without --paper"
            )
        record = old.origin.get("track_record", old.origin)
        budget = args.budget or float(record.get("budget", chosen.false_alerts_per_hour))
        profiles[bus], promotion = evidence.promote(old, budget, bus, args.channel)
        said += [cli.printable(f"== The bus {bus}")] * bool(bus)
        said += [summarize_promotion(old, profiles[bus], promotion), ""]
    write_updates(profiles, args.update, args.out, args.sign)
    print("\n".join(said).rstrip())


def learn_again(
    args: argparse.Namespace, chosen: Options, benign: list[Path], harmless: list[Path]
) -> None:
    if chosen != Options(seed=args.seed, channel=args.channel, dbc=args.dbc):
        raise PirdError(
            "--update keeps the bundle's model, checks and budget; leave those flags out"
        )
    old = load_bundle(args.update, channel=args.channel)
    result = relearn(old, args.ids, log_sources(benign, args.channel, harmless), chosen)
    write_update(result.profile, args.update, args.out, args.sign, args.channel)
    print(summarize_update(old, result, args.out))
