"""Replay captures onto a bench bus, and judge a gateway's events. Never use it on a vehicle.

With --bundle it needs no hardware: it starts a gateway here, and shows its serial line.
"""

from __future__ import annotations

import argparse
import itertools
import logging
import os
import sys
from collections.abc import Callable, Collection
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from firmware_py import cli
from firmware_py.config import settings
from firmware_py.config.wiring import named_buses
from firmware_py.errors import PirdError
from firmware_py.host.disk import write_whole
from firmware_py.host.wildcards import matches
from hil.cli.monitor import add_serial

if TYPE_CHECKING:
    import can

    from firmware_py.events import Event
    from training.evaluation.cases import Case

logger = logging.getLogger(__name__)


def configure(parser: cli.Parser) -> None:
    add = parser.add_argument
    add(
        "captures",
        type=Path,
        nargs="*",
        metavar="CAPTURE",
        help="logs, or a folder such as ROAD's (default: $ROAD_DIR, else a simulated drive)",
    )
    add("--bundle", type=Path, metavar="DIR", help="start a gateway with this bundle, on ptys")
    add("--iface", metavar="NAME", help="the adapter's channel or device path")
    settings.add_bus_flag(parser)
    add("--driver", default="socketcan", metavar="NAME", help="(default: %(default)s)")
    add("--bitrate", type=cli.integer(1000, 10**7), metavar="N", help="for drivers that take one")
    add_serial(parser, "read the gateway's events here, and judge them", required=False)
    add(
        "--junit",
        type=cli.output_file(b"<?xml"),
        metavar="FILE",
        help="also write the verdicts as JUnit XML",
    )
    add("--speed", type=cli.positive, default=1.0, metavar="X", help="(default: 1)")
    add("--loop", action="store_true", help="start again after the last capture, until Ctrl-C")
    add("--force", action="store_true", help="send even if the bus has other traffic")
    cli.add_channel(parser)


def execute(args: argparse.Namespace) -> int:
    from hil.monitor.collector import Collector
    from hil.monitor.link import Link
    from hil.playback import player
    from hil.playback.progress import Bar
    from hil.rig import results
    from hil.rig.trial import run_buses

    bundle = getattr(args, "bundle", None)
    if args.junit and not (args.serial or bundle):
        raise PirdError(
            "--junit has no verdicts to write without the gateway's events; add --serial"
        )
    if (args.serial or bundle) and args.speed != 1:
        logger.warning("at another speed no ID keeps its schedule, so expect the gateway to object")
    wired, serial = _virtual_wiring(args) if bundle else _wiring(args), args.serial
    loaders, trials = _loaders(args.captures, args.channel, wired), []
    with ExitStack() as stack:
        if bundle:
            from hil.rig.virtual import virtual_buses

            ifaces, serial = stack.enter_context(virtual_buses(bundle, [*wired]))
            wired = {name: replace(own, iface=ifaces[name]) for name, own in wired.items()}
        buses = {}
        for name, own in wired.items():
            buses[name] = _open_bus(own)
            stack.callback(player.shut_down, buses[name])
        collector = Collector(Link(serial, args.baud), _show) if serial else None
        if collector:
            stack.callback(collector.close)
        for name, bus in () if args.force or bundle else buses.items():
            player.refuse_live_bus(bus, wired[name].iface)
        try:
            for load in itertools.cycle(loaders) if args.loop else loaders:
                cases = load()
                bar = Bar(next(iter(cases.values())).name)
                paired = {name: (case, buses[name]) for name, case in cases.items()}
                trials.append(run_buses(paired, collector, args.speed, bar))
                bar.clear()
        except KeyboardInterrupt:
            if not (args.loop and trials):
                raise
        finally:
            if trials:
                print(results.as_table(trials))
            if trials and args.junit:
                write_whole(args.junit, results.as_junit(trials), "--junit")
    return int(any(trial.failures for trial in trials))


def _virtual_wiring(args: argparse.Namespace) -> dict[str | None, settings.Settings]:
    from firmware_py.bundle.folder import load_chosen

    if args.iface or args.bus or args.serial:
        raise PirdError("--bundle starts a gateway here; leave out --iface, --bus and --serial")
    if sys.platform == "win32":
        raise PirdError("--bundle needs ptys, which Windows lacks; use `pird scan`, or WSL")
    profiles = load_chosen(args.bundle, args.channel)
    simulated = all(profile.origin.get("simulated") for profile in profiles.values())
    if not (args.captures or simulated or os.environ.get("ROAD_DIR")):
        raise PirdError(f"give a capture of the vehicle that {args.bundle} was trained on")
    return dict.fromkeys(profiles, settings.Settings(driver="slcan"))


def _wiring(args: argparse.Namespace) -> dict[str | None, settings.Settings]:
    flags = getattr(args, "bus", None) or []
    if bool(args.iface) == bool(flags) or (flags and args.channel):
        raise PirdError(
            "give either --iface, or --bus NAME=IFACE for each bus of the captures; "
            "or --bundle DIR, to replay without hardware"
        )
    options = {"fd": True} if args.driver == "socketcan" else None
    chosen = settings.Settings(
        None,
        args.iface or "",
        args.driver,
        args.bitrate,
        driver_options=options,
        buses=settings.parse_buses(flags),
    )
    return dict(named_buses(chosen).items()) or {None: chosen}


def _load(log: Path, channel: str | None, wired: Collection[str | None]) -> dict[str | None, Case]:
    from training.evaluation.cases import buses_in, load_case

    return {bus: load_case(log, bus or channel) for bus in buses_in(log, wired, None)}


def _loaders(
    paths: list[Path], channel: str | None, wired: Collection[str | None]
) -> list[Callable[[], dict[str | None, Case]]]:
    from firmware_py.logs import detect
    from training.data import road
    from training.evaluation.cases import simulated_case

    if not paths and os.environ.get("ROAD_DIR"):
        logger.info("No capture given: replaying ROAD_DIR, %s.", os.environ["ROAD_DIR"])
        paths = [capture.path for capture in road.attack_captures(Path(os.environ["ROAD_DIR"]))]
    if not paths:
        logger.info("No capture given and ROAD_DIR is not set: replaying a simulated drive.")
        return [lambda: {next(iter(wired)): simulated_case()}]
    logs = [log for given in paths for path in matches(given) for log in road.logs_in(path)]
    for log in logs:
        detect(log)  # a wrong file is refused before anything is sent
    return [partial(_load, log, channel, wired) for log in logs]


def _open_bus(chosen: settings.Settings) -> can.BusABC:
    from firmware_py.sources.base import Unavailable
    from firmware_py.sources.python_can import open_bus

    try:
        return open_bus(chosen)
    except Unavailable as error:
        raise PirdError(
            f"cannot open {chosen.iface} ({error}); plug it in and bring it up"
        ) from error


def _show(item: Event | str) -> None:
    from firmware_py.cli.display import show, wants_colour

    if isinstance(item, str) or item["event"] != "status":
        erase = "\r\x1b[K" if sys.stderr.isatty() else ""
        print(erase + show(item, wants_colour(sys.stderr)), file=sys.stderr)
