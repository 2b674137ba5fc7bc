"""The import rules between the packages, and what the base install can do."""

import ast
import subprocess
import sys

import pytest

from deploy import wheels
from firmware_py.checks import CHECKS
from firmware_py.settings import parse_toml
from tests.support import ROOT
from training.detectors import DETECTORS
from training.learners import PER_ID, WHOLE_BUS
from training.options import MODELS

RUNTIME = {"firmware_py", "numpy", "onnxruntime", "can", "serial", "tomli", "tomllib"}
TRAINING = RUNTIME | {"training", "sklearn", "scipy", "joblib", "threadpoolctl", "tqdm", "cantools"}
EXPORT = TRAINING | {"export", "skl2onnx", "onnx"}
ALLOWED = {
    "firmware_py": RUNTIME,
    "training": TRAINING,
    "export": EXPORT,
    "deploy": {"deploy", "firmware_py"},
    "deploy/board": set(),
    "hil": EXPORT | {"deploy", "hil"},
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.partition(".")[0]


@pytest.mark.parametrize("package", ALLOWED)
def test_a_package_imports_only_what_it_may(package):
    paths = list((ROOT / package).rglob("*.py"))
    used = {name for path in paths for name in imports(path)} - sys.stdlib_module_names
    assert paths
    assert used <= ALLOWED[package]


def test_a_kit_fetches_the_base_installs_dependencies():
    declared = parse_toml((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert [*wheels.REQUIREMENTS, *wheels.BEFORE_3_11] == [d.partition(";")[0] for d in declared]


def test_every_check_has_a_learner_and_every_model_a_detector():
    assert {"forest", *PER_ID, *WHOLE_BUS} == set(CHECKS)
    assert tuple(DETECTORS) == MODELS


def test_telemetry_is_off_before_onnxruntime_loads():
    code = "import os, sys, firmware_py\n"
    code += "print(os.environ['ORT_DISABLE_TELEMETRY'], 'onnxruntime' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, env={}, capture_output=True)
    assert done.stdout.split() == [b"1", b"False"]
