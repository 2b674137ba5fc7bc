"""Learns a new bundle from captures."""

from __future__ import annotations

import argparse
import contextlib
import logging
from dataclasses import replace
from pathlib import Path

from export.summary import summarize, verdict_of_buses
from export.write import write_bundle, write_buses
from firmware_py import cli
from firmware_py.errors import PirdError, SeveralBuses
from training.learning.buses import learn_buses
from training.learning.evidence import Evidence
from training.learning.learn import Learned, learn, learn_simulated
from training.learning.options import Options
from training.learning.promotion import without_promotions

logger = logging.getLogger(__name__)


def learn_anew(
    args: argparse.Namespace,
    chosen: Options,
    benign: list[Path],
    harmless: list[Path],
    evidence: Evidence,
) -> None:

    def promoted(learned: Learned, bus: str | None) -> Learned:
        if not (evidence.pages or evidence.held_out):
            return learned
        # What its held-out trials alone have promoted must face all the evidence.
        proofs = without_promotions(learned.profile.tables["proofs"])
        plain = replace(learned.profile, tables={**learned.profile.tables, "proofs": proofs})
        found = evidence.promote(plain, chosen.false_alerts_per_hour, bus, args.channel)
        return replace(learned, profile=found[0], promotion=found[1])

    if not (benign or harmless):
        logger.info("No --benign captures given: training on a simulated vehicle.")
    learned, dbcs = None, dict(args.bus_dbc or ())
    if dbcs and (args.channel or not (benign or harmless)):
        raise PirdError("--bus-dbc is for captures of several buses; use --dbc for one")
    if not dbcs:
        with contextlib.suppress(SeveralBuses):
            learned = (
                learn(benign, chosen, harmless) if benign or harmless else learn_simulated(chosen)
            )
    if learned:
        learned = promoted(learned, None)
        print(summarize(learned, args.out, write_bundle(learned, args.out, args.sign)))
        return
    each = learn_buses(benign, chosen, harmless, dbcs)
    buses = {name: promoted(own, name) for name, own in each.items()}
    for (name, own), error in zip(
        buses.items(), write_buses(buses, args.out, args.sign), strict=True
    ):
        print(cli.printable(f"== The bus {name}"), summarize(own, args.out, error), "", sep="\n")
    print(verdict_of_buses({name: own.profile for name, own in buses.items()}))
