"""A real kit, the real installer, systemd and Linux's SocketCAN, on an emulated arm64 machine.

The guest boots twice, and job.py notes what happens there. Its timing is rough, so these tests
count things and time nothing, and the traffic is a thin slice of ROAD's IDs.
"""

import dataclasses
import json
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest

from deploy.board.unit import METRICS
from deploy.packaging import kit
from deploy.packaging.hardware import BOARDS, HATS
from deploy.packaging.wheels import FOR_MQTT, fetch_wheels
from firmware_py.logs import find_logs, load_log
from firmware_py.logs.candump import format_lines
from hil.rig.processes import child_environment
from hil.rig.wire import Wire
from tests.guest.machine import HERE, boot, new_disk
from tests.support import (
    DATA,
    PIRD,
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
from tests.traffic import write_buses

pytestmark = [pytest.mark.guest, pytest.mark.timeout(3600), needs_data]  # one boot serves all

IDS = [0x6E0, 0x4E7, 0x464, 0x0D7, 0x280, 0x4FD, 0x618]
ATTACKED, FORGED = "0x6E0", "6E0#595945450000FFFF"  # from the capture's metadata
LINKS = {None: "can0", "power": "can0", "body": "can2"}
BUNCHED_S, BUNCHED_FRAMES = 0.005, 5  # half the shortest period; one late frame makes one such gap
JETSONS_ONNXRUNTIME = "onnxruntime==1.23.2"  # the last for Python 3.10
FRAMES_TO_RECORD = ["123#1122", "00000123#", "1FFFFFFF#R", "456##1" + "0F" * 12]


def thin(log, seconds=99):
    frames = load_log(log)
    return frames[np.isin(frames.can_id, IDS) & (frames.t_us < frames.t_us[0] + seconds * 10**6)]


def succeed(*arguments):
    done = command(*arguments)
    assert done.returncode == 0, done.stderr


def manual_steps():
    """Its commands, by a word in each."""
    section = (ROOT / "docs/start.md").read_text().split("## With a laptop instead")[1]
    lines = re.findall(r"^    (\S[^#\n]*)", section.replace("\\\n", " "), re.MULTILINE)
    steps = ("ip link", "record", "export", "scan", "flash", "monitor", "replay")
    return {step: next(line.strip() for line in lines if step in line) for step in steps}


def as_written(step, **paths):
    """For a shell, with only the paths of the user's devices changed."""
    line = manual_steps()[step].replace("python ", f"{sys.executable} ")
    line = line.replace("pird ", f"{shlex.join(PIRD)} ")
    line = line.replace("/media/$USER/bootfs", str(paths.get("boot")))
    return ["sh", "-c", "exec " + line.replace("/dev/ttyUSB0", str(paths.get("serial")))]


def follow_the_manual(host):
    work = host / "source"
    for package in ("hil", "training", "firmware_py"):
        shutil.copytree(ROOT / package, work / package)
    for number, log in enumerate(find_logs([DATA / "vehicles/road_before_attack"])[1:], 2):
        (work / f"drive{number}.log").write_bytes(format_lines(thin(log)))
    shutil.copy(work / "drive5.log", work / "another-drive.log")
    attack = thin(DATA / "road/attacks/correlated_signal_attack_1.log", seconds=16)
    (work / "attack.log").write_bytes(format_lines(attack))
    make_card(host / "boot", "console=serial0,115200 rootwait")
    for step in ("export", "scan", "flash"):
        words = as_written(step, boot=host / "boot")
        subprocess.run(words, cwd=work, env=child_environment(), check=True)
    return len(attack)


def prepare_updates(host):
    private, public = make_key(host / "key")
    bundle = shutil.copytree(host / "source/bundle", host / "bundle")
    (host / "unsigned.tar.gz").write_bytes(kit.bundle_kit(kit.bundle_part(bundle, False, None)))
    succeed("deploy", "sign", "--bundle", bundle, "--key", private)
    part = kit.bundle_part(bundle, False, public)
    (host / "bundle.tar.gz").write_bytes(kit.bundle_kit(part))
    flags = ["--bundle", bundle, "--board", "pi4", "--hat", "usb", "--bitrate", 500_000]
    flags += ["--sample-point", 75, "--trusted-key", public, "--journal", "--bench"]
    flags += ["--updates-by", "pi"]
    succeed("deploy", "kit", *flags, "--out", host / "bench.tar.gz")
    # It passes the self-test, and cannot start.
    hat = dataclasses.replace(HATS["usb"], driver="nonesuch")
    target = kit.Target(
        BOARDS["pi4"], hat, "bookworm", "3.11", "can0", 500_000, "/dev/ttyS0", 115_200
    )
    target = dataclasses.replace(target, trusted_key=public)
    broken = kit.whole_kit(target, part, fetch_wheels("3.11", "aarch64", None))
    (host / "broken.tar.gz").write_bytes(broken)
    prepare_two_buses(host, private, public)
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-compile"]
    pip += ["--python-version=3.11", "--platform=manylinux_2_28_aarch64", "--only-binary=:all:"]
    subprocess.run([*pip, "--target", host / "jetson", JETSONS_ONNXRUNTIME], check=True)


def prepare_two_buses(host, private, public):
    """PCI addresses stand in for SPI's. The same ID is attacked on one bus only."""
    work, bundle = host / "source", host / "two"
    drives = [load_log(log) for log in sorted(work.glob("drive*.log"))]
    logs = [write_buses(host / f"two{n}.log", power=own, body=own) for n, own in enumerate(drives)]
    succeed("export", "--benign", *logs, "--out", bundle, "--sign", private)
    attack = load_log(work / "attack.log")
    calm = attack[attack.t_us < attack.t_us[0] + 6 * 10**6]
    write_buses(host / "two-attack.log", power=attack, body=calm)
    channels = [
        kit.Channel("power", "can-first", 500_000, None, "0000:00:02.0"),
        kit.Channel("body", "can-second", 250_000, None, "0000:00:10.0"),
    ]
    outputs = {"syslog": "udp://127.0.0.1:5514", "metrics": METRICS, "vehicle": "guest"}
    outputs["mqtt"] = "mqtt://127.0.0.1:5883"
    target = kit.Target(
        *(
            BOARDS["pi4"],
            HATS["usb"],
            "bookworm",
            "3.11",
            "can-first",
            500_000,
            "/dev/ttyS0",
            115_200,
        ),
        trusted_key=public,
        bench=True,
        channels=channels,
        outputs=outputs,
    )
    wheels = fetch_wheels("3.11", "aarch64", None, FOR_MQTT)
    part = kit.bundle_part(bundle, False, public)
    (host / "two.tar.gz").write_bytes(kit.whole_kit(target, part, wheels))


@pytest.fixture(scope="module")
def guest(tmp_path_factory):
    host, scratch = tmp_path_factory.mktemp("host"), tmp_path_factory.mktemp("machine")
    sent = follow_the_manual(host)
    prepare_updates(host)
    shutil.copy(HERE / "job.py", host)
    given = {"frames_to_record": FRAMES_TO_RECORD, "manual": manual_steps()}
    (host / "facts.json").write_text(json.dumps(given))
    new_disk(scratch / "disk")
    with closing(Wire()) as cable, (host / "monitor.txt").open("w") as shown:
        words = as_written("monitor", serial=cable.ends[1])
        with subprocess.Popen(words, env=child_environment(), stdout=shown) as monitor:
            try:
                first = boot(host, scratch / "disk", scratch / "uart-1", cable.ends[0])
            finally:
                monitor.terminate()
    (host / "read-only").touch()
    second = boot(host, scratch / "disk", scratch / "uart-2")
    (scratch / "disk").unlink()
    print((host / "job.log").read_text())
    facts = json.loads((host / "facts.json").read_text())
    return {**facts, "host": host, "sent": sent, "uart": first, "uart_after_restart": second}


def first_run(guest):
    return [event for event in guest["uart"] if event["run"] == guest["uart"][0]["run"]]


def test_a_desktop_cards_first_boot_installs_the_kit_and_removes_its_hook(guest):
    assert guest["default_target"] == "graphical.target"
    assert guest["desktop"] == "active"
    assert (guest["hook"].count("Finished"), guest["second_hook"]) == (1, "not-found")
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
    run = first_run(guest)
    told = of_kind(run, "alert") + of_kind(run, "escalate")
    assert ATTACKED in [event["can_id"] for event in told if follows_the_attack(event, guest)]
    assert of_kind(run, "status")[-1]["frames"] == guest["sent"]
    assert re.search(r"ALERT +#1 0x6E0", (guest["host"] / "monitor.txt").read_text())


def seen_before(alert, guest, seconds):
    """What candump saw on the alert's bus: each frame, with its time."""
    lines = map(str.split, (guest["host"] / "wire.log").read_text().splitlines())
    link = LINKS[alert.get("channel")]
    wire = ((float(t.strip("()")), frame) for t, on, frame in lines if on == link)
    return [(t, frame) for t, frame in wire if -0.001 <= alert["t"] - t < seconds]


def follows_the_attack(alert, guest):
    return FORGED in [frame for _, frame in seen_before(alert, guest, 2)]


def is_true(alert, guest):
    """Whether its cause was on the wire: the attack, or the bunch of frames that the sender makes
    when the host has stalled it.
    """
    named = alert["can_id"] or alert["evidence"].split()[0]
    times = [t for t, f in seen_before(alert, guest, 0.5) if f"0x{f}".startswith(f"{named}#")]
    bunched = (np.diff(times) < BUNCHED_S).sum() >= BUNCHED_FRAMES
    attacked = alert["can_id"] == ATTACKED and follows_the_attack(alert, guest)
    return attacked or (bunched and alert["reason"] in ("rate", "burst", "flood"))


def test_no_run_on_either_boot_raises_a_false_alert(guest):
    raised = of_kind(guest["uart"] + guest["uart_after_restart"], "alert")
    assert [alert for alert in raised if not is_true(alert, guest)] == []
    true = raised[0]
    changes = [{"t": true["t"] - 5, "reason": "counter"}, {"can_id": "0x4E7"}, {"channel": "body"}]
    assert not any(is_true(true | change, guest) for change in changes)


def test_only_a_link_that_acknowledges_gets_a_warning(guest):
    assert guest["manual_link"]["status"] == guest["manual_record"]["status"] == 0
    assert guest["manual_record"]["said"].startswith("Recording can1")
    assert guest["vcan_record"].startswith("Recording vcan1")
    assert guest["loud_record"]["err"].count("can1 is not listen-only") == 1
    assert "listen-only" not in guest["journal"]  # so the service can ask, in its sandbox
    assert "not_silent" not in notices(first_run(guest))


def test_the_link_gets_its_sample_point_and_reports_bus_errors(guest):
    bench, vehicle = (guest[n]["linkinfo"]["info_data"] for n in ("bench_link", "vehicle_link"))
    assert [float(c["bittiming"]["sample_point"]) for c in (bench, vehicle)] == [0.75, 0.875]
    assert "BERR-REPORTING" in vehicle["ctrlmode"]
    assert [c["bittiming"]["sjw"] for c in (bench, vehicle)] == [4, 2]  # this kernel's own is 1


def test_a_jetsons_onnxruntime_with_a_core_offline_is_an_error_and_no_abort(guest):
    assert guest["offline"]["status"] == 2
    assert "nvpmodel" in guest["offline"]["err"]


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
    assert guest["vcan_status"] == 0
    assert sorted(alerts(events), key=str) == [("0x7E0", "diagnostics"), (None, "flood")]


def test_the_kernels_drops_are_counted_exactly(guest):
    summary = json_lines((guest["host"] / "vcan.jsonl").read_text())[-1]
    assert summary["dropped"] > 0
    assert summary["frames"] > 10_000  # the default buffer holds about 280
    assert summary["frames"] + summary["dropped"] == guest["vcan_sent"] == 40_002


def test_record_keeps_classic_extended_remote_and_fd_frames(guest):
    lines = (guest["host"] / "rec.log").read_text().splitlines()
    assert [line.split()[2] for line in lines] == FRAMES_TO_RECORD


def test_updates_and_rollbacks(guest):
    steps = [guest[n] for n in ("bench", "keyless", "unsigned", "bundle", "broken", "rollback")]
    assert [(step["status"], step["release"]) for step in steps] == [
        (0, "2"),
        (2, "2"),
        (2, "2"),
        (0, "3"),
        (2, "3"),
        (0, "2"),
    ]
    assert all(step["ActiveState"] == "active" for step in steps)
    assert "not signed" in guest["unsigned"]["err"]
    assert "mode: listen-only -> acknowledging" in guest["bench"]["out"]
    assert "would drop the trusted key" in guest["keyless"]["err"]
    assert "release 3 is running again" in guest["broken"]["err"]


def test_the_allowed_user_can_update_and_do_nothing_else(guest):
    assert (guest["bundle"]["status"], guest["sudo_for_others"]) == (0, [1] * 4), guest["bundle"]
    assert "pipeline" in guest["compiled"]
    for topic in ("bundle", "interface", "port", "service"):
        assert re.search(f"^ok +{topic}", guest["unprivileged_doctor"]["out"], re.MULTILINE)


def test_two_buses_get_their_names_and_bitrates_and_the_attacked_one_an_alert(guest):
    assert (guest["two"]["status"], guest["two_replay"]["status"]) == (0, 0), guest["two"]
    rates = [link["linkinfo"]["info_data"]["bittiming"]["bitrate"] for link in guest["two_links"]]
    assert rates == [500_000, 250_000]
    found = [e for e in guest["uart"] if e["event"] in ("alert", "escalate") and "channel" in e]
    forged = [event for event in found if follows_the_attack(event, guest)]
    assert ("power", ATTACKED) in [(event["channel"], event["can_id"]) for event in forged]
    last = [e for e in of_kind(guest["uart"], "summary") if "buses" in e][-1]["buses"]
    assert last["power"]["frames"] == guest["sent"] > last["body"]["frames"] > 0
    assert (guest["one_again"]["status"], guest["one_again"]["ActiveState"]) == (0, "active")


def test_the_back_ends_work_from_inside_the_services_sandbox(guest):
    assert any('"event":"alert"' in line and " guest pird " in line for line in guest["syslog"])
    told = [event.get("channel") for event in of_kind(guest["uart"], "alert")]
    counts = [("alerts", bus, told.count(bus)) for bus in ("power", "body")]
    counts += [("frames", "power", guest["sent"])]  # as the file was after the service had stopped
    for name, bus, count in counts:
        assert f'pird_{name}_total{{vehicle="guest",channel="{bus}"}} {count}\n' in guest["metrics"]
    assert "mqtt-outbox.sqlite" in guest["state"]
    assert "mqtt_down" in notices(guest["uart"])


def test_it_comes_back_after_a_restart_on_a_read_only_root(guest):
    assert "ro" in guest["root"].split(",")
    assert (guest["rebooted"]["release"], guest["rebooted"]["ActiveState"]) == ("2", "active")
    assert of_kind(guest["uart_after_restart"], "status")[-1]["frames"] > 0


def test_the_doctor_tells_a_silent_bus_from_a_healthy_one(guest):
    failed = [line for line in guest["silent_doctor"]["out"].splitlines() if "FAIL" in line]
    assert [line.split()[1] for line in failed] == ["bitrate", "traffic"]
    assert guest["doctor"]["status"] == 0, guest["doctor"]
