"""Learns each bus of captures that hold several."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from firmware_py.bundle.folder import MAX_BUSES
from firmware_py.errors import LogError, PirdError
from firmware_py.host import progress
from firmware_py.logs import frames_by_bus, full_names
from firmware_py.model.features import WINDOW
from training.learning.cluster import for_workers
from training.learning.forest import TooLittle
from training.learning.learn import Learned, learn
from training.learning.options import Options
from training.learning.parallel import run_all

logger = logging.getLogger(__name__)


def learn_buses(
    paths: Sequence[Path], options: Options, harmless: Sequence[Path], dbcs: Mapping[str, Path]
) -> dict[str, Learned]:
    """A bus with too little traffic is left out, with a warning."""
    every = list(dict.fromkeys([*paths, *harmless]))
    with progress.part(0, 0.03):
        jobs = [(for_workers(path),) for path in every]
        found = run_all("finding buses", frames_by_bus, jobs, len(every) > 1)
    full = full_names({bus for counts in found for bus in counts})
    found = [_renamed(counts, full) for counts in found]
    buses = sorted({bus for counts in found for bus in counts})
    listed = ", ".join(buses)
    if len(buses) > MAX_BUSES:
        raise LogError(
            f"the captures have {len(buses)} buses, over {MAX_BUSES}; choose one with --channel"
        )
    if options.dbc or dbcs.keys() - set(buses):
        raise PirdError(
            f"the captures have the buses {listed}; give each DBC file as --bus-dbc BUS=FILE"
        )
    learned, failure = {}, None
    for bus in progress.each(buses, [sum(counts.get(b, 0) for counts in found) for b in buses]):
        own = {
            path for path, counts in zip(every, found, strict=True) if counts.get(bus, 0) >= WINDOW
        }
        logger.info("Learning the bus %s.", bus)
        try:
            if not own:
                raise TooLittle(f"no capture has {WINDOW} frames of it")
            chosen = replace(options, channel=bus, dbc=dbcs.get(bus))
            learned[bus] = learn(
                [p for p in paths if p in own], chosen, [p for p in harmless if p in own]
            )
        except TooLittle as error:
            failure = error
            logger.warning("the bus %s is left out, and will not be watched: %s", bus, error)
    if failure and not learned:
        raise failure
    return learned


def _renamed(counts: dict[str, int], names: Mapping[str, str]) -> dict[str, int]:
    """A capture that has both names has two buses."""
    return {bus if names.get(bus, bus) in counts else names[bus]: n for bus, n in counts.items()}
