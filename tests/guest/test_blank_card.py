"""Runs each command of docs/start.md against the emulated machine, with a power cut on the way.

The vehicle is a thin slice of the Leaf, which the second controller sends. Only ssh is imitated.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import closing, contextmanager

import numpy as np
import pytest

from firmware_py.frames import US
from firmware_py.logs import load_log
from firmware_py.logs.candump import format_lines
from firmware_py.logs.drive_file import seal_of
from hil.rig.processes import child_environment
from hil.rig.wire import Wire
from tests.guest.machine import HERE, events_on, new_disk, qemu
from tests.support import DATA, PIRD, ROOT, eventually, make_card, needs_data, of_kind
from tests.traffic import added, during

pytestmark = [pytest.mark.guest, pytest.mark.timeout(3600), needs_data]

IDS = [0x284, 0x380, 0x50A, 0x50B, 0x50C, 0x54A, 0x54B, 0x54C, 0x55A, 0x55B]
FORGED, SILENCED = 0x284, 0x55A
# Minutes of driving must do for weeks, so the budget is 10,000 times the page's.
QUICKER = {"--out bundle2": "--out bundle2 --budget 1000"}


def leaf(name):
    frames = load_log(DATA / f"vehicles/nissan_leaf_gen1/leaf_on_{name}.log.gz")
    frames = frames[np.isin(frames.can_id, IDS)]
    frames.t_us[:] -= frames.t_us[0]
    return frames


class Vehicle:
    """The board in it, and the workstation beside it."""

    def __init__(self, host, scratch, cable):
        self.host, self.disk, self.cable = host, new_disk(scratch / "disk"), cable
        self.work, self.uart = scratch / "work", None
        page = (ROOT / "docs/start.md").read_text().split("## With a laptop")[0]
        self.steps = re.findall(r"^    (pird .*)", page, re.MULTILINE)
        for folder in (self.work, host / "relay", scratch / "bin"):
            folder.mkdir()
        make_card(host / "boot", "console=serial0,115200 rootwait")
        shutil.copy(HERE / "relay.py", host / "job.py")
        self.ssh = scratch / "bin/ssh"
        self.ssh.write_text(f'#!/bin/sh\nexec {sys.executable} {HERE}/relay.py {host}/relay "$@"\n')
        self.ssh.chmod(0o755)

    def next_step(self, word):
        line = self.steps.pop(0)
        assert word in line
        changes = {"/media/$USER/bootfs": self.host / "boot", "/dev/ttyUSB0": self.cable.ends[1]}
        for old, new in {**changes, **QUICKER, "pird ": f"exec {shlex.join(PIRD)} "}.items():
            line = line.replace(old, str(new))
        environment = {**child_environment(), "PATH": f"{self.ssh.parent}:{os.environ['PATH']}"}
        options = {"cwd": self.work, "env": environment, "stdin": subprocess.DEVNULL}
        return ["sh", "-c", line], options

    def step(self, word):
        words, options = self.next_step(word)
        done = subprocess.run(words, capture_output=True, text=True, **options)
        print(words[-1], done.stdout, done.stderr, sep="\n")
        assert done.returncode == 0
        return " ".join((done.stdout + done.stderr).split())

    def on_board(self, script):
        subprocess.run([self.ssh, script], stdin=subprocess.DEVNULL, check=True)

    @contextmanager
    def powered(self, name):
        """It ends with a power cut."""
        self.uart = self.disk.with_name(name)
        self.uart.touch()
        with subprocess.Popen(qemu(self.host, self.disk, self.uart, self.cable.ends[0])) as machine:
            try:
                eventually(lambda: not (self.host / "boot/pird/kit.tar.gz").exists(), 1500)
                eventually(lambda: self.events("status"), 600)
                self.on_board("ip link set can1 txqueuelen 1000 up type can bitrate 500000")
                yield
            finally:
                machine.kill()

    def events(self, kind):
        return of_kind(events_on(self.uart), kind)

    def drive(self, frames, to_the_end=True):
        (self.host / "drive.log").write_bytes(format_lines(frames))
        player = "canplayer -I /host/drive.log can1=can0"
        self.on_board(f"{player}; sleep 6" if to_the_end else f"systemd-run {player}")


def test_from_a_blank_card_to_a_promoted_rule(tmp_path_factory):
    with closing(Wire()) as cable:
        car = Vehicle(tmp_path_factory.mktemp("host"), tmp_path_factory.mktemp("machine"), cable)
        car.step("flash")
        words, options = car.next_step("monitor")
        shown = car.work / "monitor.txt"
        with shown.open("w") as file, subprocess.Popen(words, stdout=file, **options) as monitor:
            try:
                with car.powered("uart-1"):
                    sent, before_the_cut = record(car)
                with car.powered("uart-2"):
                    train(car, sent, before_the_cut)
                    detect(car)
                    promote(car)
            finally:
                monitor.terminate()
                car.disk.unlink()
    assert not car.steps
    assert "NO BUNDLE: it only records, recorded 3 drive(s)" in shown.read_text()
    assert re.search(r"ALERT +#\d+ 0x55A silence", shown.read_text())


def record(car):
    drives = [leaf(name) for name in ("D_off", "rev_off", "wotind_off")]
    for frames in drives:
        car.drive(frames)
    car.drive(leaf("Dx3"), to_the_end=False)
    eventually(lambda: car.events("status")[-1]["frames"] > sum(map(len, drives)) + 3000, 300)
    return drives, car.events("status")[-1]["frames"] - sum(map(len, drives))


def train(car, sent, before_the_cut):
    assert car.events("status")[0]["recorded"]["drives"] == 4
    assert "has 4 drive(s)" in car.step("pull")
    *whole, cut = sorted(car.work.glob("evidence/gateway/drives/*"))
    for path, frames in zip(whole, sent, strict=True):
        assert np.array_equal(np.sort(load_log(path).can_id), np.sort(frames.can_id))
        assert seal_of(path)[1:] == (True, True)
    per_second = len(sent[0]) * US / sent[0].t_us[-1]
    assert (len(load_log(cut)) > before_the_cut - 5 * per_second, seal_of(cut).slept) == (
        True,
        False,
    )
    exported = car.step("export")
    assert "Key-on was seen, and sleep was seen" in exported
    assert "Verdict: not ready." in exported
    assert car.step("inspect").endswith("Verdict: not ready.")


def detect(car):
    assert "the bundle is not ready" in car.step("push")
    car.drive(leaf("wotineco_off"))
    assert car.events("alert") == []
    assert car.events("status")[-1]["recorded"]["drives"] == 5


def promote(car):
    assert "5 drive(s)" in car.step("pull")
    assert "1 page(s) of gateways' counts were used" in car.step("--track-record")
    assert re.search(r"0x55A: promoted [a-z, ]*silence", car.step("inspect"))
    assert "Passed" in car.step("evaluate")
    car.step("push")
    frames = leaf("wotinr_off")
    frames = added(frames, np.arange(6, 9, 0.02), FORGED, bytes([0xAA] * 8))
    car.drive(frames[~during(frames, 13, 20, SILENCED)])
    found = {(alert["can_id"], alert["basis"]) for alert in car.events("alert")}
    assert found >= {("0x284", "contradiction"), ("0x55A", "track_record")}
