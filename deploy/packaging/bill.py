"""A kit's software bill of materials, in CycloneDX: all that it installs, as the files say."""

from __future__ import annotations

import hashlib
import io
import json
import re
import zipfile
from collections.abc import Iterator, Mapping
from email import message_from_bytes
from email.message import Message
from typing import Any

from firmware_py import __version__
from firmware_py.bundle import MANIFEST
from firmware_py.bundle.folder import DIGEST_DIGITS

BILL = "sbom.cdx.json"
SPEC_VERSION = "1.6"
PRODUCT = "pird-gateway"
MAX_METADATA_BYTES = 1 << 20
MAX_LICENCE_NAME = 80  # a longer field holds the licence's whole text

Component = dict[str, Any]


def bill_of(files: Mapping[str, bytes]) -> bytes:
    """`files` are the kit's. It has no date and no serial number, so that a kit stays the same."""
    wheels = [name for name in sorted(files) if name.endswith(".whl")]
    bundle = [name for name in sorted(files) if name.startswith("bundle/")]
    own = sorted(files.keys() - {*wheels, *bundle, BILL})
    components = [_wheel(name, files[name]) for name in wheels]
    components.append(_group("application", PRODUCT, __version__, own, files))
    if manifest := files.get(f"bundle/{MANIFEST}"):
        digest = hashlib.sha256(manifest).hexdigest()[:DIGEST_DIGITS]
        components.append(_group("machine-learning-model", "bundle", digest, bundle, files))
    kit = {"type": "application", "bom-ref": "kit", "name": "pird-kit", "version": __version__}
    document = {
        "bomFormat": "CycloneDX",
        "specVersion": SPEC_VERSION,
        "version": 1,
        "metadata": {"component": kit},
        "components": components,
        "dependencies": [{"ref": "kit", "dependsOn": [own["bom-ref"] for own in components]}],
    }
    return json.dumps(document, indent=1).encode() + b"\n"


def _hashes(content: bytes) -> list[dict[str, str]]:
    return [{"alg": "SHA-256", "content": hashlib.sha256(content).hexdigest()}]


def _group(
    kind: str, name: str, version: str, names: list[str], files: Mapping[str, bytes]
) -> Component:
    """Its own hash is that of what `sha256sum` prints for its files."""
    parts = [{"type": "file", "name": own, "hashes": _hashes(files[own])} for own in names]
    listing = "".join(f"{hashlib.sha256(files[own]).hexdigest()}  {own}\n" for own in names)
    fields = {"type": kind, "bom-ref": name, "name": name, "version": version}
    return {**fields, "hashes": _hashes(listing.encode()), "components": parts}


def _wheel(path: str, content: bytes) -> Component:
    name, version, *_ = *path.rpartition("/")[2].removesuffix(".whl").split("-"), ""
    metadata, libraries = _contents(content)
    name = re.sub(r"[-_.]+", "-", metadata.get("Name", name)).lower()
    component: Component = {"type": "library", "bom-ref": path, "name": name, "version": version}
    component |= {"purl": f"pkg:pypi/{name}@{version.replace('+', '%2B')}"}
    component |= {"hashes": _hashes(content), "licenses": list(_licences(metadata))}
    parts = [{"type": "library", "name": n, "hashes": _hashes(own)} for n, own in libraries.items()]
    return component | ({"components": parts} if parts else {})


def _contents(wheel: bytes) -> tuple[Message, dict[str, bytes]]:
    """Its metadata, and the other projects' libraries that were packed into it."""
    try:
        with zipfile.ZipFile(io.BytesIO(wheel)) as archive:
            names = sorted(archive.namelist())
            packed = {n: archive.read(n) for n in names if re.fullmatch(r"[^/]+\.libs/.+", n)}
            for name in (n for n in names if re.fullmatch(r"[^/]+\.dist-info/METADATA", n)):
                with archive.open(name) as file:
                    return message_from_bytes(file.read(MAX_METADATA_BYTES)), packed
    except zipfile.BadZipFile:  # the board refuses it, and says so
        pass
    return Message(), {}


def _licences(metadata: Message) -> Iterator[dict[str, Any]]:
    if expression := metadata.get("License-Expression"):
        yield {"expression": str(expression)}
        return
    classifiers = map(str, metadata.get_all("Classifier", ()))
    names = [own.rpartition(":: ")[2] for own in classifiers if own.startswith("License ::")]
    stated = str(metadata.get("License", "")).strip()
    if stated and len(stated) <= MAX_LICENCE_NAME:
        names = [stated]
    yield from ({"license": {"name": name}} for name in names)
