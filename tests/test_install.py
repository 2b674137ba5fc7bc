"""The wheel, installed outside the checkout with the base dependencies alone."""

import os
import shutil
import subprocess
import sys

import pytest

from firmware_py.logs.candump import format_lines
from tests.support import ROOT, alerts, json_lines, the_error
from training.simulator import attack, drive

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]  # pip may have to download


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    scratch = tmp_path_factory.mktemp("install")
    for name in ("firmware_py", "training", "export", "deploy", "hil"):
        shutil.copytree(ROOT / name, scratch / "source" / name)
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, scratch / "source")
    subprocess.run([sys.executable, "-m", "venv", scratch / "venv"], check=True)
    python = scratch / "venv/bin/python"
    subprocess.run([python, "-m", "pip", "install", "-q", scratch / "source"], check=True)
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}

    def run(*arguments):
        start = (
            [python.with_name("pird")] if arguments[0] == "pird" else [python, "-m", arguments[0]]
        )
        words = [*start, *map(str, arguments[1:])]
        return subprocess.run(words, cwd=scratch, env=environment, capture_output=True, text=True)

    return run


def test_it_scans_without_scikit_learn(installed, bundle, tmp_path):
    (tmp_path / "a.log").write_bytes(format_lines(attack(drive(0, 12), "inject", 5)[0]))
    done = installed("pird", "scan", "--bundle", bundle, tmp_path / "a.log")
    assert alerts(json_lines(done.stdout)) == [("0x0C0", "rate")]
    assert installed("sklearn").stderr.strip().endswith("No module named sklearn")


@pytest.mark.parametrize(
    "words",
    ["export", "pird export", "pird demo", "pird evaluate . --bundle .", "pird reproduce road ."],
)
def test_training_commands_name_the_extra(installed, words):
    assert "[train]" in the_error(installed(*words.split()))


def test_mf4_names_its_extra(installed, tmp_path):
    (tmp_path / "log").write_bytes(b"MDF     4.10")
    assert "[mf4]" in the_error(installed("training", "inspect", tmp_path / "log"))


def test_it_builds_a_kit_under_60_mb(installed, bundle, tmp_path):
    flags = ["--board", "pi5", "--hat", "mcp2518fd", "--bitrate", 500_000, "--allow-simulated"]
    done = installed("deploy", "kit", "--bundle", bundle, *flags, "--out", tmp_path / "kit.tar.gz")
    assert done.returncode == 0, done.stderr
    listing = subprocess.check_output(["tar", "-tzf", tmp_path / "kit.tar.gz"], text=True)
    assert "board/pird-gateway.service" in listing
    assert [n for n in listing.split() if "onnxruntime" in n and "cp311" in n and "aarch64" in n]
    assert "training" not in listing
    assert (tmp_path / "kit.tar.gz").stat().st_size < 60e6


@pytest.mark.long
def test_the_benchmark_runs(installed):
    done = installed("hil", "bench", "--quick")
    assert done.returncode == 0, done.stderr
    for measure in ("floor", "scan of", "engine", "idle bus", "frame to serial", "memory growth"):
        assert measure in done.stdout
