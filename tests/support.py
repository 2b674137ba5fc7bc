"""What many tests share."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from firmware_py.engine import Engine
from hil.rig.processes import child_environment, python

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("PIRD_DATA", ROOT.parent / "shared" / "data")).resolve()
INPUTS = ROOT / "tests/fixtures/inputs"

needs_data = pytest.mark.skipif(
    not DATA.is_dir(), reason=f"no real captures in {DATA}; point PIRD_DATA at them"
)


def command(module, *arguments, **options):
    """Run one of the product's commands as a user would."""
    options = {"env": child_environment(), "timeout": 300, **options}
    return subprocess.run(python(module, *arguments), capture_output=True, text=True, **options)


PIRD = [sys.executable, "-c", "import sys, firmware_py.cli.pird as p; sys.exit(p.main())"]


def pird(*words, **options):
    """As the installed script does."""
    options = {"env": child_environment(), "timeout": 300, **options}
    return subprocess.run([*PIRD, *map(str, words)], capture_output=True, text=True, **options)


def the_error(done):
    """The one line of a refusal."""
    lines = [line for line in done.stderr.splitlines() if line.startswith("error: ")]
    assert (done.returncode, len(lines)) == (2, 1), done.stderr
    assert "Traceback" not in done.stderr
    return lines[0]


def json_lines(text):
    return [json.loads(line) for line in text.splitlines()]


def scan(profile, frames):
    return list(Engine(profile).scan([frames]))


def of_kind(events, kind):
    return [event for event in events if event["event"] == kind]


def alerts(events):
    return [(event["can_id"], event["reason"]) for event in of_kind(events, "alert")]


def anomalies(events):
    return [(event["can_id"], event["reason"]) for event in of_kind(events, "anomaly")]


def raised(events):
    """The alerts and the anomalies."""
    return [event for event in events if event["event"] in ("alert", "anomaly")]


def incidents(events):
    """Of either grade. Where none is expected, this asks more than `alerts` does."""
    return [(event["can_id"], event["reason"]) for event in raised(events)]


def notices(events):
    return [event["reason"] for event in of_kind(events, "notice")]


def eventually(condition, seconds=30):
    """Wait for something true, and return it. The limit only keeps a failure from hanging."""
    give_up = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < give_up, "it never happened"
        time.sleep(0.02)
    return result


def make_card(boot, cmdline, config="[cm4]\notg_mode=1\n", kernels=("kernel8.img",)):
    """A folder like the boot partition of a fresh Raspberry Pi OS image."""
    (boot / "overlays").mkdir(parents=True)
    overlays = ("mcp2515-can0", "mcp251xfd", "disable-bt", "uart0-pi5")
    for name in (*kernels, *(f"overlays/{overlay}.dtbo" for overlay in overlays)):
        (boot / name).touch()
    (boot / "config.txt").write_bytes(config.encode())
    (boot / "cmdline.txt").write_text(cmdline + "\n")
    return boot


def make_key(path):
    subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", path], check=True)
    return path, path.with_suffix(".pub")
