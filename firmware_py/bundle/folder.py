"""Writes, reads and validates a bundle's files. See docs/bundle.md for the format."""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from firmware_py import __version__
from firmware_py.can.fields import VIEWS, WORD_BITS, first_byte
from firmware_py.checks import CHECKS
from firmware_py.checks.base import ends_with_bus
from firmware_py.decide import names
from firmware_py.errors import BundleError
from firmware_py.frames import CLASSIC_BYTES, FD_BYTES, US, Array
from firmware_py.model import tables
from firmware_py.model.features import FEATURES, WINDOW
from firmware_py.model.moments import GLOBAL_ID, MOMENTS, without_noise
from firmware_py.model.onnx_model import OnnxModel
from firmware_py.model.profile import HELD_OUT, IDS, PROOFS, Model, Profile
from firmware_py.model.timing import NAMES, TIMING
from firmware_py.model.timing import is_sound as is_sound_timing
from firmware_py.preprocess.fast_packets import FAST_PACKETS
from firmware_py.preprocess.state import GROUPS

FORMAT = "pird-bundle"
FORMAT_VERSION = 4  # it has the two grades, and the proofs that they need
UNGRADED_VERSION = 2  # the latest for one bus without them
BUSES_VERSION = 3  # from this one on, a manifest may list a folder for each bus
MAX_BUSES = 8
FORMAT_1_SIGMA = 7.0
MANIFEST = "manifest.json"
MODEL = "model.onnx"
MAX_FILE_BYTES = 64 << 20
DIGEST_DIGITS = 12
MAX_K = 1000
MAX_IDS = 4096  # a bus with more is being fuzzed, or is not one that per-ID models suit
REMEDY = "export or copy the bundle again"

LAYOUTS: dict[str, tables.Layout] = {
    "ids": IDS,
    "moments": MOMENTS,
    "timing": TIMING,
    "groups": GROUPS,
    "fast_packets": FAST_PACKETS,
    "proofs": PROOFS,
    "held_out": HELD_OUT,
    "messages": names.MESSAGES,
    "signals": names.SIGNALS,
    **{name: check.layout for name, check in CHECKS.items()},
}


def bundle_files(
    profile: Profile, onnx: bytes, probe: Array, version: int | None = None
) -> dict[str, bytes]:
    """Every file's content. `probe` is a few windows, whose scores a board must reproduce."""
    model = profile.model
    if model is None:
        raise BundleError("a bundle needs a model")
    files = {f"{name}.bin": tables.pack(name, rows) for name, rows in profile.tables.items()}
    files[MODEL] = onnx
    manifest = {
        "format": FORMAT,
        "format_version": version or (FORMAT_VERSION if profile.graded else UNGRADED_VERSION),
        "written_by": f"pird-gateway {__version__}",
        "window": WINDOW,
        "features": FEATURES,
        "model_features": model.features,
        "threshold": model.threshold,
        "k": model.k,
        "paper": model.paper,
        "checks": profile.checks,
        "origin": profile.origin,
        "probe": {"windows": probe.tolist(), "scores": model.score(probe).tolist()},
        "sha256": {name: hashlib.sha256(files[name]).hexdigest() for name in sorted(files)},
    }
    return {**files, MANIFEST: json.dumps(manifest, indent=1).encode() + b"\n"}


def is_bundle(folder: Path) -> bool:
    """Whether the folder's manifest says that it is one, intact or not."""
    try:
        return _parse(_read(folder / MANIFEST)).get("format") == FORMAT
    except BundleError:
        return False


def buses_files(buses: Mapping[str, Mapping[str, bytes]]) -> dict[str, bytes]:
    """From each bus's `bundle_files`. The one signature covers them all, through their hashes."""
    files: dict[str, bytes] = {}
    listed, version = [], BUSES_VERSION
    for number, (name, own) in enumerate(buses.items(), 1):
        files |= {f"bus{number}/{file}": content for file, content in own.items()}
        listed.append({"name": name, "sha256": hashlib.sha256(own[MANIFEST]).hexdigest()})
        version = max(version, _parse(own[MANIFEST])["format_version"])
    manifest = {"format": FORMAT, "format_version": version, "buses": listed}
    return {**files, MANIFEST: json.dumps(manifest, indent=1).encode() + b"\n"}


def bus_folders(folder: Path) -> dict[str | None, Path]:
    """Where each bus's files are, in a bundle that loads. A single bus has no name."""
    buses = _parse(_read(folder / MANIFEST)).get("buses")
    if buses is None:
        return {None: folder}
    return {bus["name"]: folder / f"bus{number}" for number, bus in enumerate(buses, 1)}


def read_files(folder: Path) -> dict[str, bytes]:
    """Every file of a bundle that loads, but for its signature."""
    files = {MANIFEST: _read(folder / MANIFEST)}
    for own in bus_folders(folder).values():
        for name in (MANIFEST, *_parse(_read(own / MANIFEST))["sha256"]):
            files[(own / name).relative_to(folder).as_posix()] = _read(own / name)
    return files


def load_bundle(
    folder: Path, verify: Callable[[Path, bytes], None] | None = None, channel: str | None = None
) -> Profile:
    """One bus's profile. A bundle of several needs `channel`."""
    profiles = load_buses(folder, verify)
    return profiles[_choose(folder, profiles, channel)]


def load_chosen(folder: Path, channel: str | None) -> dict[str | None, Profile]:
    """Every bus, or the one that `channel` names."""
    profiles = load_buses(folder)
    if channel is None:
        return profiles
    bus = _choose(folder, profiles, channel)
    return {bus: profiles[bus]}


def _choose(folder: Path, buses: Collection[str | None], channel: str | None) -> str | None:
    if None in buses or channel in buses:
        return None if None in buses else channel
    listed = ", ".join(map(str, buses))
    raise BundleError(f"{folder} is for the buses {listed}; choose one of them with --channel")


def load_buses(
    folder: Path, verify: Callable[[Path, bytes], None] | None = None
) -> dict[str | None, Profile]:
    """Read and check a bundle, whose single bus is None. `verify` sees the folder and the manifest
    first.
    """
    if not (folder / MANIFEST).is_file():
        why = f"it has no {MANIFEST}" if folder.is_dir() else "it does not exist"
        why = "it is a file" if folder.is_file() else why
        raise BundleError(
            f"{folder} is not a bundle: {why}; give a folder that `pird export` wrote"
        )
    fixed = folder.resolve()  # a link may be switched to another bundle meanwhile
    content = _read(fixed / MANIFEST)
    if verify:
        verify(fixed, content)
    try:
        manifest, digest = _parse(content), hashlib.sha256(content).hexdigest()[:DIGEST_DIGITS]
        version = manifest.get("format_version")
        if version in (BUSES_VERSION, FORMAT_VERSION) and "buses" in manifest:
            listed = _listed_buses(fixed, manifest)
            return {name: _load(place, own, digest) for name, place, own in listed}
        if not (isinstance(version, int) and version > FORMAT_VERSION):
            return {None: _load(fixed, manifest, digest)}
    except BundleError as error:
        raise BundleError(f"{folder}: {error}; {REMEDY}") from error
    raise BundleError(
        f"{folder} has format version {version}, and this release reads up to {FORMAT_VERSION}; "
        "update pird-gateway here"
    )


def _listed_buses(
    folder: Path, manifest: Mapping[str, Any]
) -> Iterator[tuple[str, Path, dict[str, Any]]]:
    buses = manifest["buses"] if isinstance(manifest["buses"], list) else []
    names = [bus.get("name") if isinstance(bus, dict) else None for bus in buses]
    named = all(isinstance(name, str) for name in names) and len(set(names)) == len(names)
    if not (named and 0 < len(names) <= MAX_BUSES and manifest.get("format") == FORMAT):
        raise BundleError(f"`buses` in {MANIFEST} does not name 1 to {MAX_BUSES} different buses")
    for number, bus in enumerate(buses, 1):
        content = _read(folder / f"bus{number}" / MANIFEST)
        if hashlib.sha256(content).hexdigest() != bus.get("sha256"):
            raise BundleError(f"bus{number}/{MANIFEST} does not match its SHA-256 in {MANIFEST}")
        yield bus["name"], folder / f"bus{number}", _parse(content)


def _read(path: Path) -> bytes:
    try:
        if not path.is_file():
            raise BundleError(f"{path.name} is missing")
        if path.stat().st_size > MAX_FILE_BYTES:
            raise BundleError(f"{path.name} is over {MAX_FILE_BYTES >> 20} MB")
        return path.read_bytes()
    except OSError as error:
        raise BundleError(f"{path} cannot be read ({error.strerror})") from error


def _parse(content: bytes) -> dict[str, Any]:
    try:
        manifest = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise BundleError(f"{MANIFEST} is not JSON ({error})") from error
    if not isinstance(manifest, dict):
        raise BundleError(f"{MANIFEST} is not a JSON object")
    return manifest


def _load(folder: Path, manifest: Mapping[str, Any], digest: str) -> Profile:
    _check_manifest(manifest)
    files = {}
    for name, expected in manifest["sha256"].items():
        files[name] = _read(folder / name)
        if hashlib.sha256(files[name]).hexdigest() != expected:
            raise BundleError(f"{name} does not match its SHA-256 in {MANIFEST}")
    loaded = {
        name: tables.unpack(name, layout, files[f"{name}.bin"])
        for name, layout in LAYOUTS.items()
        if f"{name}.bin" in files
    }
    _check_tables(loaded)
    scorer = OnnxModel(files[MODEL])
    scorer.prove(manifest["probe"], len(manifest["model_features"]))
    features = tuple(manifest["model_features"])
    model = Model(scorer, features, manifest["threshold"], manifest["k"], manifest["paper"])
    if not model.paper:
        model = replace(model, inputs=without_noise if manifest["format_version"] > 1 else _if_fast)
    graded = manifest["format_version"] > UNGRADED_VERSION
    return Profile(tuple(manifest["checks"]), loaded, model, manifest["origin"], digest, graded)


def _if_fast(z: Array) -> Array:
    """Format 1's thresholds hold only for windows with a far too short mean gap, feature 0."""
    return np.where(z[:, :1] <= -FORMAT_1_SIGMA, z, np.float32(0))


def _check_manifest(manifest: Mapping[str, Any]) -> None:
    def among(known: Any) -> Callable[[Any], bool]:
        return lambda v: isinstance(v, list) and bool(v) and all(name in list(known) for name in v)

    def lists_the_files(digests: Any) -> bool:
        needed = {MODEL, *(f"{name}.bin" for name in ("ids", "moments", *manifest["checks"]))}
        needed |= {"proofs.bin"} if manifest["format_version"] > UNGRADED_VERSION else set()
        needed |= {"timing.bin"} if manifest["model_features"] == list(NAMES) else set()
        known = {MODEL, *(f"{name}.bin" for name in LAYOUTS)}
        return isinstance(digests, dict) and needed <= set(digests) <= known

    tests: dict[str, Callable[[Any], bool]] = {
        "format": lambda v: v == FORMAT,
        "format_version": lambda v: type(v) is int and v in (1, UNGRADED_VERSION, FORMAT_VERSION),
        "window": lambda v: v == WINDOW,
        "features": lambda v: v == list(FEATURES),
        "model_features": lambda v: v == list(NAMES) or among(FEATURES)(v),
        "threshold": lambda v: isinstance(v, float) and math.isfinite(v),
        "k": lambda v: isinstance(v, int) and 1 <= v <= MAX_K,
        "paper": lambda v: isinstance(v, bool),
        "checks": among(CHECKS),
        "origin": lambda v: isinstance(v, dict),
        "probe": lambda v: isinstance(v, dict),
        "sha256": lists_the_files,
    }
    for key, test in tests.items():
        if key not in manifest or not test(manifest[key]):
            raise BundleError(
                f"`{key}` in {MANIFEST} is missing, or not one that this release uses"
            )


def _check_tables(loaded: Mapping[str, Array]) -> None:
    ids = loaded["ids"]["can_id"]
    if not 0 < len(ids) <= MAX_IDS or len(np.unique(ids)) != len(ids):
        raise BundleError(f"ids.bin does not list 1 to {MAX_IDS} different IDs")
    for name, rows in loaded.items():
        if not _is_sound(name, rows, ids):
            raise BundleError(
                f"{name}.bin does not belong with ids.bin, or has a rule out of range"
            )


def _is_sound(name: str, rows: Array, ids: Array) -> bool:
    can_id, check = rows["can_id"], CHECKS.get(name)
    if (can_id[1:] < can_id[:-1]).any() or (name == "moments" and not ends_with_bus(rows)):
        return False
    if name == "timing" and not is_sound_timing(rows):
        return False
    if name == "fast_packets" and not ((rows["rate"] >= 0) & (rows["rate"] < US)).all():
        return False
    if name == "held_out":  # it also tells of rules and IDs that have gone
        return True
    if name in ("moments", "proofs") or (check and check.protects == "bus"):
        can_id = can_id[can_id != GLOBAL_ID]
    if check and np.unique(can_id, return_counts=True)[1].max(initial=0) > check.most_rows:
        return False
    fields_fit = all(_fields_fit(rows, prefix) for prefix in ("", "reference_", "page_"))
    return bool(fields_fit and np.isin(can_id, ids).all() and (not check or check.is_sound(rows)))


def _fields_fit(rows: Array, prefix: str) -> bool:
    """The fields in the columns with this prefix lie in their frames."""
    if prefix + "view" not in (rows.dtype.names or ()):
        return True
    view, shift, width = (rows[prefix + name].astype(int) for name in ("view", "shift", "width"))
    length = rows["length" if prefix == "page_" else prefix + "length"]
    inside = (view < VIEWS) & (first_byte(view) < length) & (shift + width <= WORD_BITS)
    inside &= (length <= FD_BYTES) & ((view < 2) | (length > CLASSIC_BYTES))
    return bool((inside & ((width > 0) | (prefix == "page_"))).all())
