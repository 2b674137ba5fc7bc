"""A kit's CycloneDX list, against the standard's own schema."""

import hashlib
import io
import json
import zipfile

import pytest
from cyclonedx.schema import SchemaVersion
from cyclonedx.validation.json import JsonStrictValidator

from deploy.packaging import kit
from deploy.packaging.bill import BILL, SPEC_VERSION
from deploy.packaging.hardware import BOARDS, HATS
from firmware_py.bundle import load_bundle
from tests.deploy.scratch_board import files_of

LICENCES = {
    "License-Expression: MIT AND Zlib": [{"expression": "MIT AND Zlib"}],
    "License: BSD": [{"license": {"name": "BSD"}}],
    f"License: {'A whole text. ' * 9}\nClassifier: License :: OSI Approved :: MIT License": [
        {"license": {"name": "MIT License"}}
    ],
    "Summary: it states none": [],
}


def wheel(name, more):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr(f"{name}-1.2.dist-info/METADATA", f"Name: {name}\nVersion: 1.2\n{more}\n")
        archive.writestr(f"{name}.libs/libblas.so", b"code")
    return packed.getvalue()


@pytest.fixture(scope="module")
def files(bundle):
    wheels = {f"A_{n}-1.2-py3-none-any.whl": wheel(f"A_{n}", m) for n, m in enumerate(LICENCES)}
    target = kit.Target(
        BOARDS["pi4"], HATS["pican2"], "bookworm", "3.11", "can0", 500_000, "u", 9600
    )
    return files_of(kit.whole_kit(target, kit.bundle_part(bundle, True, None), wheels))


def test_it_passes_the_schema(files):
    validator = JsonStrictValidator(SchemaVersion.from_version(SPEC_VERSION))
    assert validator.validate_str(files[BILL].decode()) is None
    assert validator.validate_str(files[BILL].decode().replace("SHA-256", "SHA-2"))


def test_it_lists_every_file_of_the_kit_with_its_hash(files, bundle):
    *wheels, product, model = json.loads(files[BILL])["components"]
    listed = {own["bom-ref"]: own for own in wheels}
    listed |= {own["name"]: own for group in (product, model) for own in group["components"]}
    assert {name: own["hashes"][0]["content"] for name, own in listed.items()} == {
        name: hashlib.sha256(content).hexdigest()
        for name, content in files.items()
        if name not in (BILL, "kit.json")
    }
    assert [own["licenses"] for own in wheels] == list(LICENCES.values())
    assert (wheels[0]["purl"], model["version"]) == ("pkg:pypi/a-0@1.2", load_bundle(bundle).digest)
    assert [own["name"] for own in wheels[0]["components"]] == ["A_0.libs/libblas.so"]
