"""How each check's table is learned: one module for each module in `firmware_py.checks`.

A learner returns table rows, with margins from the one calibration. Most see one ID at a time; the
others see the traffic as a whole.
The forest has a model as well as a table, and is in `training.learning.forest`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from firmware_py.checks import CHECKS
from firmware_py.frames import Array
from training.data.corpus import Corpus
from training.data.stream import Stream
from training.learners import (
    blank,
    burst,
    checksum,
    counter,
    diagnostics,
    flood,
    freeze,
    j1939,
    length,
    lone_id,
    plausibility,
    rate,
    replay,
    rogue,
    silence,
    slow,
    unknown_ids,
)
from training.learners.calibration import DEFAULT, Calibration

Rows = Iterable[tuple[object, ...]]

PER_ID: dict[str, Callable[[Stream, Calibration], Rows]] = {
    "rate": rate.learn,
    "length": length.learn,
    "counter": counter.learn,
    "checksum": checksum.learn,
    "blank": blank.learn,
    "freeze": freeze.learn,
    "replay": replay.learn,
    "burst": burst.learn,
    "slow": slow.learn,
}
WHOLE_BUS: dict[str, Callable[[Corpus, Calibration], Rows]] = {
    "silence": silence.learn,
    "flood": flood.learn,
    "unknown_ids": unknown_ids.learn,
    "plausibility": plausibility.learn,
    "rogue": rogue.learn,
    "lone_id": lone_id.learn,
    "diagnostics": diagnostics.learn,
    "j1939": j1939.learn,
}


def learn_tables(
    corpus: Corpus, checks: Sequence[str], calibration: Calibration = DEFAULT
) -> dict[str, Array]:
    rows = {
        name: list(WHOLE_BUS[name](corpus, calibration)) for name in checks if name in WHOLE_BUS
    }
    per_id = [name for name in checks if name in PER_ID]
    rows |= {name: [] for name in per_id}
    for stream in corpus.streams() if per_id else ():
        for name in per_id:
            rows[name] += PER_ID[name](stream, calibration)
    return {name: np.array(found, CHECKS[name].layout) for name, found in rows.items()}
