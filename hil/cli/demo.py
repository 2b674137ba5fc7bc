"""Train on a simulated vehicle, start a gateway, attack it, and show its alerts. No hardware."""

from __future__ import annotations

import argparse
import sys
from contextlib import closing

from firmware_py import cli
from firmware_py.host.disk import scratch_folder


def configure(parser: cli.Parser) -> None:
    """It has no options."""


def execute(args: argparse.Namespace) -> int:
    from export.write import write_bundle
    from firmware_py.cli.display import show, wants_colour
    from firmware_py.config.settings import Settings
    from firmware_py.events import Event
    from firmware_py.frames import US, format_id
    from firmware_py.sources.python_can import open_bus
    from hil.monitor.collector import Collector
    from hil.monitor.link import Link
    from hil.rig.results import as_table
    from hil.rig.trial import run_trial
    from hil.rig.virtual import virtual_rig
    from training.evaluation.cases import simulated_case
    from training.learning.learn import learn_simulated
    from training.learning.options import Options

    def say(item: Event | str) -> None:
        if isinstance(item, str) or item["event"] != "status":
            print(show(item, wants_colour(sys.stdout)), flush=True)

    print("1. Learning a simulated vehicle from three benign drives, and exporting it.", flush=True)
    with scratch_folder() as scratch:
        bundle, case = scratch / "bundle", simulated_case()
        write_bundle(learn_simulated(Options()), bundle)
        print("2. Starting the gateway, with ptys for its slcan adapter and its serial line.")
        print("3. Replaying another drive in real time, with these attacks:")
        for attack in case.attacks:
            target = "the bus" if attack.can_id is None else format_id(attack.can_id)
            print(f"     at {attack.start_us / US:2.0f} s, {attack.kind} on {target}")
        print("4. From the serial line:", flush=True)
        with (
            virtual_rig(bundle) as rig,
            open_bus(Settings(iface=rig.iface, driver="slcan")) as bus,
            closing(Collector(Link(rig.serial, Settings.baud), say)) as collector,
        ):
            trial = run_trial(case, bus, collector)
    print(as_table([trial]))
    return int(bool(trial.failures))
