"""The bundle: a profile as a folder of files, with its signature and its self-test."""

from firmware_py.bundle.folder import (
    FORMAT_VERSION,
    LAYOUTS,
    MANIFEST,
    MAX_IDS,
    MAX_K,
    MODEL,
    bundle_files,
    bus_folders,
    is_bundle,
    load_bundle,
    load_buses,
    read_files,
)
from firmware_py.bundle.signature import SIGNATURE

__all__ = [
    "FORMAT_VERSION",
    "LAYOUTS",
    "MANIFEST",
    "MAX_IDS",
    "MAX_K",
    "MODEL",
    "OWN_FILES",
    "bundle_files",
    "bus_folders",
    "is_bundle",
    "load_bundle",
    "load_buses",
    "read_files",
]

OWN_FILES = {MANIFEST, MODEL, SIGNATURE, *(f"{name}.bin" for name in LAYOUTS)}
