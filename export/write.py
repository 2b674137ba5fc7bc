"""Writes a bundle whole or not at all."""

from __future__ import annotations

import json
import os
import re
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from firmware_py.bundle import MANIFEST, MODEL, OWN_FILES, bundle_files, is_bundle, load_buses
from firmware_py.bundle.folder import bus_folders, buses_files, read_files
from firmware_py.bundle.signature import sign
from firmware_py.errors import PirdError
from firmware_py.host.disk import needing_room
from firmware_py.model.profile import Profile

if TYPE_CHECKING:
    from training.learning.learn import Learned

PROBE_WINDOWS = 8
BROWSERS_FILES = {".DS_Store", "Thumbs.db", "desktop.ini"}  # left by looking at a folder


def check_destination(folder: Path) -> None:
    """Only an empty folder, or one that holds a bundle and nothing else, may be replaced."""
    if not folder.exists() or (folder.is_dir() and not any(folder.iterdir())):
        return
    if not is_bundle(folder):
        raise PirdError(f"{folder} exists and is not a bundle; choose another --out")
    buses = [
        path for path in folder.iterdir() if re.fullmatch(r"bus\d", path.name) and is_bundle(path)
    ]
    found = (path for place in (folder, *buses) for path in place.iterdir() if path not in buses)
    if foreign := sorted({path.name for path in found} - OWN_FILES - BROWSERS_FILES):
        raise PirdError(
            f"{folder} holds {foreign[0]}, which is no part of a bundle and would be lost; "
            "move it, or choose another --out"
        )


def write_bundle(learned: Learned, folder: Path, signing_key: Path | None = None) -> float:
    """Return how far onnxruntime's scores are from scikit-learn's, at most."""
    files, error = _files(learned)
    _write(files, folder, signing_key)
    return error


def write_buses(
    buses: Mapping[str, Learned], folder: Path, signing_key: Path | None
) -> list[float]:
    """Likewise for several buses."""
    made = {name: _files(learned) for name, learned in buses.items()}
    _write(buses_files({name: files for name, (files, _) in made.items()}), folder, signing_key)
    return [error for _, error in made.values()]


def write_update(
    profile: Profile, old: Path, folder: Path, signing_key: Path | None, channel: str | None = None
) -> None:
    """With the model and the format of the bundle in `old`, from which the profile was made. If
    that has several buses, the others stay as they are.
    """
    bus = None if None in bus_folders(old) else channel
    write_updates({bus: profile}, old, folder, signing_key)


def write_updates(
    profiles: Mapping[str | None, Profile], old: Path, folder: Path, signing_key: Path | None
) -> None:
    """Likewise for several buses."""
    buses = {name: read_files(own) for name, own in bus_folders(old).items()}
    for bus, profile in profiles.items():
        manifest = json.loads(buses[bus][MANIFEST])
        probe = np.array(manifest["probe"]["windows"], np.float32)
        buses[bus] = bundle_files(profile, buses[bus][MODEL], probe, manifest["format_version"])
    named = {name: files for name, files in buses.items() if name is not None}
    _write(buses_files(named) if named else buses[None], folder, signing_key)


def _files(learned: Learned) -> tuple[dict[str, bytes], float]:
    from export.converters import to_onnx  # takes seconds, which a refusal need not wait for

    onnx, error = to_onnx(learned.detector)
    windows = learned.detector.windows
    probe = windows[:: len(windows) // PROBE_WINDOWS][:PROBE_WINDOWS]
    return bundle_files(learned.profile, onnx, probe), error


def _write(files: Mapping[str, bytes], folder: Path, signing_key: Path | None) -> None:
    with needing_room(folder.resolve().parent, "give --out a folder on another disk"):
        _replace(folder.resolve(), files, signing_key)


def _replace(folder: Path, files: Mapping[str, bytes], signing_key: Path | None) -> None:
    check_destination(folder)
    folder.parent.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=f".{folder.name}-", dir=folder.parent))
    new, old = scratch / "new", scratch / "old"
    try:
        new.mkdir()
        for name, content in files.items():
            (new / name).parent.mkdir(exist_ok=True)
            with (new / name).open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        load_buses(new)
        if signing_key:
            sign(new, signing_key)
        if folder.exists():
            folder.rename(old)
        new.rename(folder)
    finally:
        if old.exists() and not folder.exists():
            old.rename(folder)
        shutil.rmtree(scratch)
