"""The workstation's commands, with what Windows or macOS lacks hidden from them."""

import json
import os
import subprocess
import sys
import zipfile

import pytest

from deploy.packaging.wheels import REQUIREMENTS
from firmware_py.events import Encoder, event
from firmware_py.logs.candump import format_lines
from hil.rig.processes import child_environment
from tests.live import Pty
from tests.support import json_lines, make_card, make_key, the_error
from training.simulator import drive

# The libraries come first: on those systems they have other ways of their own.
HIDING = """
import multiprocessing.util, os, runpy, serial, signal, subprocess, sys, tempfile, warnings
package = sys.argv.pop(1)
if package == "export" or "evaluate" in sys.argv:
    import joblib
for name in "fcntl termios tty pty pwd grp resource".split():
    sys.modules[name] = None
for name in "SIGHUP SIGKILL SIGUSR1 SIGUSR2 SIGPIPE SIGALRM".split():
    delattr(signal, name)
serial.serialposix.os = type(os)("os")
vars(serial.serialposix.os).update(vars(os))
for name in "geteuid getuid sync fork openpty O_SYNC O_DIRECTORY O_NONBLOCK O_NOCTTY".split():
    delattr(os, name)

def stat(path, *args, real=os.stat, **options):
    return real("/nonesuch" if str(path).startswith("/dev/fd") else path, *args, **options)

def refuse(event, args):
    if event in ("open", "subprocess.Popen") and "/dev/fd" in str(args[:2]):
        raise FileNotFoundError("/dev/fd")

def fsync(descriptor, real=os.fsync):
    assert os.fstat(descriptor).st_mode & 0o170000 != 0o040000, "Windows cannot open a folder"
    real(descriptor)

os.stat, os.fsync = stat, fsync
sys.addaudithook(refuse)
own = r"(firmware_py|training|export|deploy|hil)\\b"
warnings.filterwarnings("error", category=EncodingWarning, module=own)
runpy.run_module(package, run_name="__main__", alter_sys=True)
"""
NAME = "drive-\u4e00.log"  # not in Windows' usual code page


def hidden(*words):
    return [sys.executable, "-X", "warn_default_encoding", "-c", HIDING, *map(str, words)]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("workstation")
    (folder / NAME).write_bytes(format_lines(drive(1, 20)))
    (folder / "drive2.log").write_bytes(format_lines(drive(2, 20)))

    def run(*words, check=True):
        env = {**child_environment(), "PYTHONIOENCODING": "cp1252"}
        done = subprocess.run(
            hidden(*words), cwd=folder, env=env, capture_output=True, encoding="cp1252"
        )
        assert not (check and done.returncode), done.stderr
        return done

    run.folder = folder
    return run


@pytest.fixture(scope="module")
def signed(run):
    make_key(run.folder / "key")
    run("export", "--benign", "drive*.log", "--checks", "forest,rate", "--sign", "key")
    return run.folder / "bundle"


def test_export_takes_every_log_that_a_pattern_matches(signed):
    origin = json.dumps(json.loads((signed / "manifest.json").read_text())["origin"])
    assert "drive2.log" in origin
    assert json.dumps(NAME)[1:-1] in origin


def test_scan_inspect_and_evaluate(run, signed):
    summary = json_lines(run("firmware_py", "scan", "--bundle", signed, "drive2*").stdout)[-1]
    assert summary["frames"] == len(drive(2, 20))
    assert "drive-\\u4e00.log: candump" in run("training", "inspect", "drive-*.log").stdout
    done = run("training", "evaluate", "drive*.log", "--bundle", signed, "--report", "out.html")
    assert "drive2" in done.stdout
    assert "drive-\u4e00" in (run.folder / "out.html").read_text("utf-8")


def test_flash_checks_a_signature(run, signed, tmp_path):
    for requirement in REQUIREMENTS:  # wheels that hold nothing, so that no index is needed
        name = requirement.partition(">")[0].replace("-", "_")
        with zipfile.ZipFile(tmp_path / f"{name}-99-py3-none-any.whl", "w") as wheel:
            about = f"Metadata-Version: 2.1\nName: {name}\nVersion: 99\n"
            wheel.writestr(f"{name}-99.dist-info/METADATA", about)
            wheel.writestr(f"{name}-99.dist-info/WHEEL", "Wheel-Version: 1.0\n")
    boot = make_card(tmp_path / "boot", "rootwait")
    flags = ["deploy", "flash", "--boot", boot, "--bundle", signed, "--wheels", tmp_path]
    flags += ["--board", "pi4", "--hat", "pican2", "--bitrate", 500_000, "--trusted-key"]
    assert "another key" in the_error(run(*flags, make_key(tmp_path / "other")[1], check=False))
    assert "add  pird/kit.tar.gz" in run(*flags, "key.pub").stdout


def test_monitor_and_record(run, tmp_path):
    uart, line = Pty(tmp_path / "uart"), Encoder(run="1").line(event("summary", 0, frames=7))
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "env": child_environment()}
    with subprocess.Popen(hidden("hil", "monitor", "--serial", uart.path), **pipes) as monitor:
        try:
            assert monitor.stderr.readline().startswith(b"Listening")
            os.write(uart.master, line)
            assert b"7 frames" in monitor.stdout.readline()
        finally:
            monitor.terminate()
    flags = ["--driver", "virtual", "--seconds", 0.1, "--out", "none"]
    assert json_lines(run("firmware_py", "record", *flags).stdout)[0]["frames"] == 0
