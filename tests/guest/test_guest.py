"""A real kit, the real installer, systemd and Linux's SocketCAN, on an emulated arm64 machine.

The guest boots twice, and job.py notes what happens there. Its timing is rough, so these tests
count things and time nothing, and the traffic is a thin slice of ROAD's IDs.
"""

import dataclasses
import json
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from deploy.packaging import kit
from deploy.packaging.hardware import BOARDS, HATS
from deploy.packaging.wheels import fetch_wheels
from firmware_py.events import decode
from firmware_py.logs import find_logs, load_log
from firmware_py.logs.candump import format_lines
from tests.support import (
    DATA,
    ROOT,
    alerts,
    command,
    json_lines,
    make_card,
    make_key,
    needs_data,
    notices,
    of_kind,
)

pytestmark = [pytest.mark.guest, needs_data]

HERE = Path(__file__).parent
IMAGE = Path(os.environ.get("PIRD_GUEST", ROOT / "build" / "guest"))
IDS = [0x6E0, 0x4E7, 0x464, 0x0D7, 0x280, 0x4FD, 0x618]
FRAMES_TO_RECORD = ["123#1122", "00000123#", "1FFFFFFF#R", "456##1" + "0F" * 12]


def thin(log, seconds=99):
    frames = load_log(log)
    return frames[np.isin(frames.can_id, IDS) & (frames.t_us < frames.t_us[0] + seconds * 10**6)]


def succeed(*arguments):
    done = command(*arguments)
    assert done.returncode == 0, done.stderr


def prepare(host):
    (host / "benign").mkdir()
    for log in find_logs([DATA / "vehicles/road_before_attack"])[1:]:
        (host / "benign" / log.stem).write_bytes(format_lines(thin(log)))
    shutil.copy(host / "benign/max_engine_coolant_temp_attack.log", host / "benign.log")
    attack = thin(DATA / "road/attacks/correlated_signal_attack_1.log", seconds=16)
    (host / "attack.log").write_bytes(format_lines(attack))
    private, public = make_key(host / "key")
    bundle = host / "bundle"
    succeed("export", "--benign", host / "benign", "--out", bundle)
    (host / "unsigned.tar.gz").write_bytes(kit.bundle_kit(kit.bundle_part(bundle, False, None)))
    succeed("deploy", "sign", "--bundle", bundle, "--key", private)
    part = kit.bundle_part(bundle, False, public)
    (host / "bundle.tar.gz").write_bytes(kit.bundle_kit(part))
    flags = ["--bundle", bundle, "--board", "pi4", "--hat", "usb", "--bitrate", 500_000]
    flags += ["--serial", "/dev/ttyS0", "--trusted-key", public, "--journal"]
    succeed("deploy", "kit", *flags, "--out", host / "vehicle.tar.gz")
    make_card(host / "boot", "console=serial0,115200 rootwait")
    succeed("deploy", "flash", "--boot", host / "boot", *flags, "--bench")
    # It passes the self-test, and cannot start.
    hat = dataclasses.replace(HATS["usb"], driver="nonesuch")
    target = kit.Target(
        BOARDS["pi4"], hat, "bookworm", "3.11", "can0", 500_000, "/dev/ttyS0", 115_200
    )
    broken = kit.whole_kit(target, part, fetch_wheels("3.11", "aarch64", None))
    (host / "broken.tar.gz").write_bytes(broken)
    for package in ("hil", "training", "firmware_py"):
        shutil.copytree(ROOT / package, host / "source" / package)
    shutil.copy(HERE / "job.py", host)
    (host / "facts.json").write_text(json.dumps({"frames_to_record": FRAMES_TO_RECORD}))
    return len(attack)


def boot(host, disk, uart):
    cmdline = "console=ttyAMA0 quiet panic=-1 " + (host / "boot/cmdline.txt").read_text().strip()
    qemu = "qemu-system-aarch64 -M virt -accel tcg -cpu cortex-a72 -smp 2 -m 1024 -nic none"
    qemu += " -display none -monitor none -no-reboot -device virtio-blk-pci,drive=disk"
    qemu += " -object can-bus,id=bus -device kvaser_pci,canbus=bus -device kvaser_pci,canbus=bus"
    qemu += " -device pci-serial,chardev=uart"
    options = {
        "-kernel": IMAGE / "vmlinuz",
        "-initrd": IMAGE / "initrd",
        "-append": cmdline,
        "-drive": f"file={disk},format=raw,if=none,id=disk",
        "-virtfs": f"local,path={host},mount_tag=host,security_model=none",
        "-serial": f"file:{host}/console.log",
        "-chardev": f"file,id=uart,path={uart}",
    }
    subprocess.run(
        [*qemu.split(), *(x for pair in options.items() for x in pair)], check=True, timeout=2400
    )
    return [event for line in uart.read_bytes().splitlines() if (event := decode(line))]


@pytest.fixture(scope="module")
def guest(tmp_path_factory):
    if not (IMAGE / "base.img").exists():
        IMAGE.mkdir(parents=True, exist_ok=True)
        subprocess.run(["bash", HERE / "build.sh"], cwd=IMAGE, check=True)
    host, scratch = tmp_path_factory.mktemp("host"), tmp_path_factory.mktemp("machine")
    sent = prepare(host)
    subprocess.run(["cp", "--sparse=always", IMAGE / "base.img", scratch / "disk"], check=True)
    first = boot(host, scratch / "disk", scratch / "uart-1")
    (host / "read-only").touch()
    second = boot(host, scratch / "disk", scratch / "uart-2")
    (scratch / "disk").unlink()
    print((host / "job.log").read_text())
    facts = json.loads((host / "facts.json").read_text())
    return {**facts, "host": host, "sent": sent, "uart": first, "uart_after_restart": second}


def test_the_first_boot_installs_the_kit_and_removes_its_hook(guest):
    assert guest["installed"]["ActiveState"] == "active"
    assert "Release 1 is running" in (guest["host"] / "boot/pird/install.log").read_text()
    assert (guest["host"] / "boot/cmdline.txt").read_text() == "rootwait\n"


def test_the_service_has_no_privileges_and_feeds_the_watchdog(guest):
    status = dict(line.split(":", 1) for line in guest["process"].splitlines())
    assert "0" not in status["Uid"].split()
    assert int(status["CapBnd"], 16) == 0
    assert (status["NoNewPrivs"].strip(), status["Seccomp"].strip()) == ("1", "2")
    assert guest["after_kill"]["NRestarts"] == "1"  # the kill, and no timeout


def test_a_road_attack_crosses_the_bus_and_its_alert_reaches_the_host(guest):
    assert guest["replay"]["status"] == 0
    run = [event for event in guest["uart"] if event["run"] == guest["uart"][0]["run"]]
    assert [can_id for can_id, _ in alerts(run)] == ["0x6E0"]
    assert of_kind(run, "status")[-1]["frames"] == guest["sent"]


def test_only_a_bench_kit_acknowledges_and_none_transmits(guest):
    bench, vehicle = (
        guest[name]["linkinfo"]["info_data"] for name in ("bench_link", "vehicle_link")
    )
    assert "LISTEN-ONLY" not in bench.get("ctrlmode", [])
    assert "LISTEN-ONLY" in vehicle["ctrlmode"]
    assert vehicle["bittiming"]["bitrate"] == 500_000
    assert guest["vehicle_link"]["stats64"]["rx"]["packets"] > 0
    assert guest["vehicle_link"]["stats64"]["tx"]["packets"] == 0


def test_an_interface_may_be_missing_go_down_and_be_removed(guest):
    events = json_lines((guest["host"] / "vcan.jsonl").read_text())
    changes = [reason for reason in notices(events) if reason.startswith("interface")]
    assert changes == ["interface_down", "interface_up"] * 2 + ["interface_down"]
    assert (guest["vcan_status"], alerts(events)) == (0, [])


def test_the_kernels_drops_are_counted_exactly(guest):
    summary = json_lines((guest["host"] / "vcan.jsonl").read_text())[-1]
    assert summary["dropped"] > 0
    assert summary["frames"] > 10_000  # the default buffer holds about 280
    assert summary["frames"] + summary["dropped"] == guest["vcan_sent"] == 40_002


def test_record_keeps_classic_extended_remote_and_fd_frames(guest):
    lines = (guest["host"] / "rec.log").read_text().splitlines()
    assert [line.split()[2] for line in lines] == FRAMES_TO_RECORD


def test_updates_and_rollbacks(guest):
    steps = [guest[name] for name in ("unsigned", "bundle", "broken", "rollback", "vehicle")]
    assert [(step["status"], step["release"]) for step in steps] == [
        (2, "1"),
        (0, "2"),
        (2, "2"),
        (0, "1"),
        (0, "3"),
    ]
    assert all(step["ActiveState"] == "active" for step in steps)
    assert "not signed" in guest["unsigned"]["err"]
    assert "release 2 is running again" in guest["broken"]["err"]


def test_it_comes_back_after_a_restart_on_a_read_only_root(guest):
    assert "ro" in guest["root"].split(",")
    assert (guest["rebooted"]["release"], guest["rebooted"]["ActiveState"]) == ("3", "active")
    assert of_kind(guest["uart_after_restart"], "status")[-1]["frames"] > 0


def test_the_doctor_tells_a_silent_bus_from_a_healthy_one(guest):
    failed = [line for line in guest["silent_doctor"]["out"].splitlines() if "FAIL" in line]
    assert [line.split()[1] for line in failed] == ["traffic"]
    assert guest["doctor"]["status"] == 0, guest["doctor"]
