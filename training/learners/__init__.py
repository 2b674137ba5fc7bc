"""How each check's table is learned: a module of the check's name, which is found by that name.

Its `learn` returns the table's rows, with margins from the one calibration. It sees one ID's stream
at a time, or the whole corpus if the module sets WHOLE_CORPUS. If the check's rules are `provable`,
`proves` says whether training has proven the structure that they assume of an ID. A check of the
whole bus may have `unite`, which joins two of its tables.
"""

from __future__ import annotations

import importlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import ModuleType

import numpy as np

from firmware_py.checks import CHECKS, CURRENT
from firmware_py.frames import Array
from firmware_py.host import progress
from firmware_py.model.profile import PROOFS, PROVEN_STRUCTURE
from training.data.corpus import Corpus
from training.data.stream import Stream
from training.learners import timing
from training.learners.calibration import DEFAULT, Calibration

Rows = Iterable[tuple[object, ...]]

LEARNERS: dict[str, ModuleType] = {
    name: importlib.import_module(f"{__name__}.{name}") for name in CURRENT
}
WHOLE_BUS: dict[str, Callable[[Corpus, Calibration], Rows]] = {
    name: module.learn for name, module in LEARNERS.items() if hasattr(module, "WHOLE_CORPUS")
}
PER_ID: dict[str, Callable[[Stream, Calibration], Rows]] = {
    name: module.learn
    for name, module in LEARNERS.items()
    if name not in WHOLE_BUS and hasattr(module, "learn")
}


def learn_tables(
    corpus: Corpus, checks: Sequence[str], calibration: Calibration = DEFAULT
) -> dict[str, Array]:
    rows = {
        name: list(WHOLE_BUS[name](corpus, calibration))
        for name in progress.each([name for name in checks if name in WHOLE_BUS])
    }
    per_id = [name for name in checks if name in PER_ID]
    rows |= {name: [] for name in per_id}
    for stream in corpus.streams() if per_id else ():
        for name in per_id:
            rows[name] += PER_ID[name](stream, calibration)
    tables = {name: np.array(found, CHECKS[name].layout) for name, found in rows.items()}
    if any(CHECKS[name].reads_model for name in checks):
        tables["timing"] = timing.table(corpus, calibration)
    return tables


def learn_proofs(corpus: Corpus, tables: Mapping[str, Array], calibration: Calibration) -> Array:
    """A row for each check and ID whose rules in these tables rest on a proven structure."""
    provable = [name for name in tables if hasattr(LEARNERS.get(name), "proves")]
    rows = []
    for stream in corpus.streams() if provable else ():
        for name in provable:
            own = tables[name][tables[name]["can_id"] == stream.can_id]
            if len(own) and LEARNERS[name].proves(stream, own, corpus, calibration):
                rows.append((stream.can_id, name, PROVEN_STRUCTURE, round(stream.seconds)))
    return np.array(rows, PROOFS)
