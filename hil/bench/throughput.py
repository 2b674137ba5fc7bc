"""Frames per CPU second: the floor, the engine and `scan`."""

from __future__ import annotations

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from firmware_py.bundle import MODEL, load_bundle
from firmware_py.engine import Engine
from firmware_py.model.onnx_model import OnnxModel
from hil.bench.process import Cost, cost_of
from hil.bench.workload import Workload
from hil.rig.processes import python

FLOOR_WINDOWS = 4096
BATCH_US = 20_000
REPEATS = 3


def best_rate(count: int, work: Callable[[], object]) -> float:
    """Per CPU second, the best of a few runs: other load on the machine only ever slows one."""
    spent_s = []
    for _ in range(REPEATS):
        started_s = time.process_time()
        work()
        spent_s.append(time.process_time() - started_s)
    return count / min(spent_s)


def floor_rate(forest_bundle: Path) -> float:
    """Bare onnxruntime calls on a 200-tree forest."""
    session = OnnxModel((forest_bundle / MODEL).read_bytes()).session
    port = session.get_inputs()[0]
    windows = np.random.default_rng(0).standard_normal((FLOOR_WINDOWS, port.shape[1]), np.float32)
    return best_rate(
        8 * len(windows), lambda: [session.run(None, {port.name: windows}) for _ in range(8)]
    )


def engine_rate(workload: Workload, at_once: bool = False) -> float:
    """As the gateway offers it batches; or `at_once`, as when none of them is routine."""
    profile = load_bundle(workload.bundle)
    batches = list(workload.frames.split_by_time(BATCH_US))
    take = Engine.feed if at_once else Engine.offer

    def work() -> None:
        engine = Engine(profile)
        for batch in batches:
            take(engine, batch)
        engine.finish()

    return best_rate(len(workload.frames), work)


def scan_cost(bundle: Path, log: Path) -> Cost:
    return cost_of(python("firmware_py", "scan", "--bundle", bundle, log))
