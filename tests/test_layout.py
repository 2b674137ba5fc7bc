"""The import rules between the packages, and what the base install can do."""

import ast
import importlib
import subprocess
import sys

import pytest

from deploy.packaging import wheels
from firmware_py import __version__
from firmware_py.checks import CURRENT
from firmware_py.config.settings import parse_toml
from firmware_py.moved import MOVED
from tests.support import ROOT, command
from training.detectors import DETECTORS
from training.learners import PER_ID, WHOLE_BUS
from training.learning.options import MODELS

RUNTIME = {"firmware_py", "numpy", "onnxruntime", "can", "serial", "tomli", "tomllib"}
RUNTIME |= {"paho", "asammdf", "cantools", "tqdm"}  # extras
TRAINING = RUNTIME | {
    "training",
    "sklearn",
    "scipy",
    "joblib",
    "threadpoolctl",
    "matplotlib",
    "distributed",
}
EXPORT = TRAINING | {"export", "skl2onnx", "onnx"}
ALLOWED = {
    "firmware_py": RUNTIME,
    "training": TRAINING,
    "export": EXPORT,
    "deploy": {"deploy", "firmware_py"},
    "deploy/board": set(),
    "hil": EXPORT | {"deploy", "hil"},
}


# A package's folders and loose modules, lowest first. Each may import only those before it.
LAYERS = {
    "firmware_py": "moved errors host frames events can config model preprocess checks decide "
    "engine bundle dbc logs sources sinks runtime cli",
    "training": "data simulator detectors learners learning evaluation paper report cli",
    "export": "onnx_graph converters write summary cli",
    "deploy": "board packaging card remote fleet evidence cli",
    "hil": "playback monitor rig bench cli replay",
}
MAX_LOOSE_MODULES = 6


def imports(path):
    """Dotted names: the module, and for `from` each name in it too."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def parts(package):
    """Each folder and loose module, with its files."""
    found = {}
    for path in (ROOT / package).rglob("*.py"):
        name = path.relative_to(ROOT / package).parts[0].removesuffix(".py")
        if not name.startswith("__"):
            found.setdefault(name, []).append(path)
    return found


@pytest.mark.parametrize("package", LAYERS)
def test_imports_between_folders_go_one_way(package):
    order = LAYERS[package].split()
    assert sorted(parts(package)) == sorted(order)
    for part, paths in parts(package).items():
        names = [name.split(".") for path in paths for name in imports(path)]
        used = {name[1] for name in names if name[0] == package and len(name) > 1}
        assert used - {"__version__"} <= set(order[: order.index(part) + 1]), part


@pytest.mark.parametrize("package", LAYERS)
def test_the_source_uses_no_old_path(package):
    gone = {old for old in MOVED if not (ROOT / old.replace(".", "/") / "__init__.py").exists()}
    names = {name for path in (ROOT / package).rglob("*.py") for name in imports(path)}
    assert not gone & (names | {name.rpartition(".")[0] for name in names})


@pytest.mark.parametrize("package", LAYERS)
def test_a_package_explains_itself(package):
    assert len(list((ROOT / package).glob("*.py"))) <= MAX_LOOSE_MODULES
    for folder in {path.parent for path in (ROOT / package).rglob("*.py")}:
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text())), folder
    module = importlib.import_module(package)
    assert 0 < len(module.__all__) < 10
    assert all(getattr(module, name) is not None for name in module.__all__)


@pytest.mark.parametrize("words", [*LAYERS, "hil.replay", "firmware_py scan"])
def test_every_command_gives_the_version(words):
    assert command(*words.split(), "--version").stdout == f"pird-gateway {__version__}\n"


@pytest.mark.parametrize("package", ALLOWED)
def test_a_package_imports_only_what_it_may(package):
    paths = list((ROOT / package).rglob("*.py"))
    used = {
        name.partition(".")[0] for path in paths for name in imports(path)
    } - sys.stdlib_module_names
    assert paths
    assert used <= ALLOWED[package]


def test_a_kit_fetches_the_base_installs_dependencies():
    declared = parse_toml((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert [*wheels.REQUIREMENTS, *wheels.BEFORE_3_11] == [d.partition(";")[0] for d in declared]


def test_every_check_has_a_learner_and_every_model_a_detector():
    assert {"forest", *PER_ID, *WHOLE_BUS} == set(CURRENT)
    assert tuple(DETECTORS) == MODELS


def test_telemetry_is_off_before_onnxruntime_loads():
    code = "import os, sys, firmware_py\n"
    code += "print(os.environ['ORT_DISABLE_TELEMETRY'], 'onnxruntime' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, env={}, capture_output=True)
    assert done.stdout.split() == [b"1", b"False"]
