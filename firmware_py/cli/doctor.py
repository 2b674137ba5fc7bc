"""Find out why a gateway is silent. Exits 1 if something is wrong."""

from __future__ import annotations

import argparse
import json
from pathlib import Path

from firmware_py import cli
from firmware_py.cli.entry import skip_mf4_support
from firmware_py.config import settings
from firmware_py.config.wiring import wiring
from firmware_py.errors import PirdError


def configure(parser: cli.Parser) -> None:
    names = (
        "bundle",
        "iface",
        "driver",
        "bitrate",
        "serial",
        "trusted_key",
        "bench",
        "suppress",
        "buses",
        "record",
    )
    settings.add_flags(parser, *names)
    parser.add_argument(
        "--self-test",
        type=Path,
        metavar="FILE",
        help="only check that the bundle gives the scores in this file from a kit",
    )


def execute(args: argparse.Namespace) -> int:
    from firmware_py import sources
    from firmware_py.bundle import selftest, suppressions
    from firmware_py.runtime import diagnosis, gateway

    skip_mf4_support()
    chosen = settings.from_arguments(args)
    if args.self_test:
        sources.preload(chosen)
        profiles = gateway.load_profiles(chosen)
        if chosen.bundle:
            selftest.prove_all(profiles, json.loads(args.self_test.read_bytes()))
        if wiring(chosen, profiles).keys() != profiles.keys():
            raise PirdError(
                "the bundle has a bus that is not connected; build a kit with each --bus"
            )
        if chosen.suppress:
            suppressions.load_entries(chosen.suppress, chosen.trusted_key)
        print("self-test passed")
        return 0
    healthy = True
    for ok, topic, text in diagnosis.diagnose(chosen):
        print(f"{'ok' if ok else 'FAIL':5}{topic:10}{cli.printable(text)}", flush=True)
        healthy &= ok
    return 0 if healthy else 1
