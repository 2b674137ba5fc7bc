"""Memory over very many frames: the real gateway loop, fed from memory as fast as it will go.

One frame in ten gets a random 29-bit ID, so millions of distinct IDs pass through.
Run as `python -m hil.bench.soak BUNDLE FRAMES.npz COUNT RESULT.json`.
"""

from __future__ import annotations

import json
import os
import signal
import sys
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

import numpy as np

from firmware_py.config.settings import Settings
from firmware_py.frames import EXTENDED, ID_MASK, FrameBatch
from firmware_py.runtime.gateway import Gateway
from firmware_py.sources.base import Delivery, Source
from firmware_py.sources.socketcan import CAPACITY
from hil.bench.process import cost_of, memory_mb
from hil.bench.workload import Workload
from hil.rig.processes import python

FOREIGN_SHARE = 0.1
SETTLED_FRAMES = 1_000_000  # by then every page of the fixed tables has been touched


def growth_mb(workload: Workload, frames: int, scratch: Path) -> float:
    saved, result = scratch / "soak.npz", scratch / "soak.json"
    np.savez(saved, **asdict(workload.frames))
    cost_of(python(__name__, workload.bundle, saved, frames, result))
    return float(json.loads(result.read_text()))


class _Soak(Source):
    def __init__(self, workload: Workload, frames: int) -> None:
        self.sizes_mb: list[float] = []
        self._batches = self._feed(workload, frames)

    def wait(self, timeout_s: float) -> None:
        """There is always more."""

    def drain(self) -> list[Delivery]:
        batch = next(self._batches, None)
        return [] if batch is None else [Delivery(batch)]

    def close(self) -> None:
        """Nothing is open."""

    def _feed(self, workload: Workload, frames: int) -> Iterator[FrameBatch]:
        rng, done = np.random.default_rng(0), 0
        for lap in workload.laps(frames):
            for batch in lap.split(CAPACITY):
                foreign = rng.integers(0, ID_MASK, len(batch), np.uint32) | np.uint32(EXTENDED)
                can_id = np.where(rng.random(len(batch)) < FOREIGN_SHARE, foreign, batch.can_id)
                yield FrameBatch(batch.t_us, can_id, batch.length, batch.data, batch.flags)
            done += len(lap)
            if done >= min(SETTLED_FRAMES, frames // 2):
                self.sizes_mb.append(memory_mb(os.getpid(), "VmRSS"))
        signal.raise_signal(signal.SIGTERM)


if __name__ == "__main__":
    bundle, saved, count, result = sys.argv[1:]
    source = _Soak(Workload(Path(bundle), FrameBatch(**np.load(saved))), int(count))
    Gateway(Settings(bundle=Path(bundle)), lambda: source).run()
    Path(result).write_text(json.dumps(source.sizes_mb[-1] - source.sizes_mb[0]))
