"""The traffic that is measured, and a bundle that fits it."""

from __future__ import annotations

import math
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from importlib import resources
from pathlib import Path

import numpy as np

from firmware_py.bundle import MODEL, bundle_files, load_bundle, read_files
from firmware_py.bundle.folder import buses_files
from firmware_py.can.streams import find_slots
from firmware_py.frames import EXTENDED, US, Array, FrameBatch
from firmware_py.logs.candump import format_lines
from firmware_py.model.moments import GLOBAL_ID
from firmware_py.model.profile import Profile
from firmware_py.preprocess.timeline import SLEEP_US
from training.simulator import drive

SECONDS = 40
CLONE_BASE = EXTENDED | 0x0100_0000  # a J1939 priority of 0: no clone passes for diagnostics
CLONE_LAG_US = 137


@dataclass(frozen=True)
class Workload:
    bundle: Path
    frames: FrameBatch

    @property
    def rate(self) -> float:
        return len(self.frames) * US / int(self.frames.t_us[-1] - self.frames.t_us[0])

    def laps(self, frames: int, start_us: int = 0) -> Iterator[FrameBatch]:
        """The capture over and over, with the bus asleep in between, to this many frames."""
        lap_us = int(self.frames.t_us[-1] - self.frames.t_us[0]) + 2 * SLEEP_US
        for lap, done in enumerate(range(0, frames, len(self.frames))):
            t_us = self.frames.t_us + start_us + lap * lap_us
            yield replace(self.frames, t_us=t_us)[: frames - done]

    def write_log(self, path: Path, frames: int, start_us: int = 0) -> Path:
        with path.open("wb") as file:
            file.writelines(format_lines(lap) for lap in self.laps(frames, start_us))
        return path

    def for_buses(self, names: Iterable[str], folder: Path) -> Path:
        """A bundle that expects this traffic on each of several buses."""
        for name, content in buses_files(dict.fromkeys(names, read_files(self.bundle))).items():
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_bytes(content)
        return folder

    def at_rate(self, rate: float, folder: Path) -> Workload:
        """Copies of the vehicle, each on IDs of its own, that send this many frames a second."""
        copies = math.ceil(0.98 * rate / self.rate)
        if copies == 1:
            return self
        profile = load_bundle(self.bundle)
        ids = profile.ids["can_id"]
        own = self.frames[find_slots(ids, self.frames.can_id)[1]]
        frames = FrameBatch.concatenate(
            replace(own, t_us=own.t_us + n * CLONE_LAG_US, can_id=_clone_ids(ids, own.can_id, n))
            for n in range(copies)
        )
        assert profile.model is not None
        probe = np.zeros((1, len(profile.model.features)), np.float32)
        files = bundle_files(_cloned(profile, copies), (self.bundle / MODEL).read_bytes(), probe)
        folder.mkdir()
        for name, content in files.items():
            (folder / name).write_bytes(content)
        return Workload(folder, frames[frames.t_us.argsort(kind="stable")])


def simulated(folder: Path) -> Workload:
    """The simulated vehicle, with the bundle that ships here so that nothing needs training."""
    with resources.files("hil.bench").joinpath("simulated.zip").open("rb") as file:
        zipfile.ZipFile(file).extractall(folder)
    return Workload(folder, drive(0, SECONDS))


def _clone_ids(ids: Array, can_id: Array, copy: int) -> Array:
    clones = CLONE_BASE + copy * len(ids) + ids.searchsorted(can_id)
    return np.where(can_id == GLOBAL_ID, GLOBAL_ID, clones).astype(np.uint32)


def _cloned(profile: Profile, copies: int) -> Profile:
    tables = {}
    for name, rows in profile.tables.items():
        per_id, whole_bus = rows[rows["can_id"] != GLOBAL_ID], rows[rows["can_id"] == GLOBAL_ID]
        parts = [per_id.copy() for _ in range(copies)]
        for copy, part in enumerate(parts):
            for column in {"can_id", "reference_id"} & set(rows.dtype.names or ()):
                part[column] = _clone_ids(profile.ids["can_id"], part[column], copy)
            if name == "groups":
                part["group"] += (part["group"] > 0) * np.uint16(copy * len(rows))
        for column in {"most_frames", "usual_rate"} & set(rows.dtype.names or ()):
            whole_bus[column] *= copies
        tables[name] = np.concatenate([*parts, whole_bus])
    return replace(profile, tables=tables)
