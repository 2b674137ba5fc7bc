"""`pird install` and `pird rollback`, as on the board."""

import fcntl
import json

import pytest

from deploy.packaging import kit
from firmware_py.logs.candump import format_lines
from tests.deploy.scratch_board import repacked
from tests.support import alerts, json_lines, the_error
from training.simulator import attack, drive

RESTART = "systemctl restart pird-gateway.service"
DISARM = "systemctl stop pird-deadman.timer"


def test_the_user_is_made_and_the_timer_is_armed_for_the_whole_trial(board, make_kit):
    assert board.install(make_kit()).returncode == 0
    calls, users = board.calls(), board.root / "etc/sysusers.d/pird.conf"
    assert calls[:2] == [f"systemd-sysusers {users}", f"chown pird: {board.root}/var/lib/pird"]
    assert users.read_text() == 'u pird - "PIRD Gateway"\n'
    command = f"sh {board.path('releases/1/pird')} abandon"
    armed = calls.index(f"systemd-run --unit=pird-deadman --on-active=300 {command}")
    proven = max(n for n, call in enumerate(calls) if call.startswith("systemctl show"))
    assert armed < calls.index("systemctl start pird-can.service") < calls.index(RESTART) < proven
    assert DISARM not in calls[armed:proven]
    assert DISARM in calls[proven:]
    assert "systemctl mask --now serial-getty@serial0.service" in calls[proven:]
    tried = (board.root / "tried").read_text()
    assert f"--config {board.path('releases/1')}/gateway.toml" in tried
    assert "/opt/pird/current" not in tried
    replugged = board.root / "etc/systemd/system/sys-subsystem-net-devices-can0.device.wants"
    assert "can-up" in (replugged / "pird-can.service").read_text()


def test_a_second_update_and_an_interface_that_is_not_there_are_refused(board, make_kit):
    board.install(make_kit())
    with board.path("lock").open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        assert "another update is under way" in the_error(board.install(make_kit()))
    (board.root / "sys/class/net/can0").mkdir(parents=True)
    assert "can1 does not exist here" in the_error(board.install(make_kit(iface="can1")))
    assert board.releases() == ["1"]


def test_without_the_timer_there_is_no_trial(board, make_kit):
    command = f"sh {board.path('releases/1/pird')} abandon"
    (board.root / "fail-on").write_text(
        f"systemd-run --unit=pird-deadman --on-active=300 {command}"
    )
    assert board.install(make_kit()).returncode == 2
    assert RESTART not in board.calls()


@pytest.mark.parametrize("fault", ["broken", "restarting", "stopped"])
def test_a_release_that_does_not_start_or_stay_up_is_undone(board, make_kit, fault):
    board.install(make_kit())
    (board.root / fault).touch()
    assert "release 1 is running again" in the_error(board.install(make_kit()))
    assert (board.release(), board.releases()) == ("1", ["1"])
    assert board.calls()[-3:-1] == [RESTART, DISARM]


def test_an_installer_killed_at_any_step_leaves_a_release_that_worked(board, make_kit):
    unpacked = board.unpack(make_kit())
    assert board.sh(unpacked / "pird", "install").returncode == 0
    calls = board.calls()
    proven = max(n for n, call in enumerate(calls, 1) if call.startswith("systemctl show"))
    for step in range(1, len(calls) + 1):
        before = board.release()
        (board.root / "die-at").write_text(str(step))
        assert board.sh(unpacked / "pird", "install").returncode == -9
        assert (board.release() != before) == (step > proven)
        assert board.path("current/bundle/manifest.json").exists()
        (board.root / "die-at").unlink()
        assert board.pird("abandon").returncode == 0  # as the timer would
        assert not list((board.root / "run/systemd/system").glob("*.service"))


def test_a_damaged_kit_a_failed_self_test_and_a_missing_overlay_start_nothing(board, make_kit):
    damaged = repacked(make_kit(), {"bundle/ids.bin": b""}, listed=False)
    assert "ids.bin in the kit is damaged" in the_error(board.install(damaged))
    (board.boot / "overlays/mcp2515-can0.dtbo").unlink()
    assert "no overlays/mcp2515-can0.dtbo" in the_error(board.install(make_kit()))
    (board.root / "self-test").touch()
    assert "self-test" in the_error(board.install(repacked(make_kit(), {"selftest.json": b"{}"})))
    assert (board.calls(), board.releases()) == ([], [])


def test_a_bundle_brings_its_runtime_and_leaves_the_rest_as_it_is(board, make_kit, bundle, keys):
    old = {"lib/firmware_py/frames.py": b"old", "lib/firmware_py/gone.py": b"", "lib/wheel.py": b""}
    board.install(repacked(make_kit(trusted_key=keys["one"]), old))
    board.make_old(1)
    first, second = board.path("releases/1"), board.path("releases/2")
    before = {path: path.read_bytes() for path in first.rglob("*") if path.is_file()}
    alone = kit.bundle_kit(kit.bundle_part(bundle, True, None))
    done = board.install(repacked(alone, {"gateway.toml": b"", "trusted_key.pub": b""}))
    assert (done.returncode, "  runtime: " in done.stdout) == (0, True)
    assert {path: path.read_bytes() for path in before} == before
    for name in ("lib/wheel.py", "gateway.toml", "target.json", "trusted_key.pub"):
        assert (second / name).samefile(first / name)
    assert b"FrameBatch" in (second / "lib/firmware_py/frames.py").read_bytes()
    assert not (second / "lib/firmware_py/gone.py").exists()
    assert (second / "board/changes.py").exists()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ({}, {"bench": True}, "acknowledge frames"),
        ({"hat": "usb-slcan"}, {"hat": "usb-slcan", "bench": True}, "acknowledge frames"),
        ({"trusted_key": "one"}, {}, "drop the trusted key"),
        ({"trusted_key": "one"}, {"trusted_key": "another"}, "trust another key"),
        ({"trusted_key": "one"}, {"trusted_key": "both"}, "trust another key"),
    ],
)
def test_a_weakening_needs_the_flag_in_a_kit_and_in_a_rollback(
    board, make_kit, keys, old, new, words
):
    strong, weak = (
        make_kit(**{**c, "trusted_key": keys[c.get("trusted_key")]}) for c in (old, new)
    )
    board.install(strong)
    assert words in the_error(board.install(weak))
    assert (board.calls(), board.releases()) == ([], ["1"])
    assert board.install(weak, "--allow-weakening").returncode == 0
    back = board.pird("rollback", *["--allow-weakening"] * ("another" in new.values()))
    assert (back.returncode, board.release()) == (0, "1")
    assert words in the_error(board.pird("rollback"))
    assert (board.pird("rollback", "--allow-weakening").returncode, board.release()) == (0, "2")


def test_settings_edited_on_the_board_count(board, make_kit, keys):
    board.install(make_kit())
    with board.path("current/gateway.toml").open("a") as settings:
        settings.write(f"# trusted_key = 'no'\n  trusted_key='{keys['one']}'\n")
    assert "drop the trusted key" in the_error(board.install(make_kit()))
    assert board.install(make_kit(trusted_key=keys["one"])).returncode == 0


def test_an_old_slcan_bench_kit_is_a_weakening(board, make_kit):
    board.install(make_kit(hat="usb-slcan"))
    old = {"gateway.toml": b"driver_options.listen_only = false\n"}
    assert "acknowledge" in the_error(board.install(repacked(make_kit(hat="usb-slcan"), old)))


def test_going_back_to_an_old_release_keeps_the_command_that_checks(board, make_kit):
    board.install(make_kit())
    board.make_old(1)
    board.install(make_kit(bench=True), "--allow-weakening")
    assert (board.pird("rollback").returncode, board.release()) == (0, "1")
    assert "acknowledge" in the_error(board.pird("rollback"))


def test_what_changed_is_printed(board, make_kit):
    board.install(make_kit(hat="mcp2518fd"))
    done = board.install(make_kit(hat="mcp2518fd", data_bitrate=2_000_000, baud=9600))
    assert [line.strip() for line in done.stdout.splitlines() if "->" in line] == [
        "data bitrate: none -> 2000000",
        "sample point: none -> 0.8",
        "data sample point: none -> 0.8",
        "baud: 115200 -> 9600",
    ]
    assert json.loads(board.path("current/target.json").read_text())["data_sample_point"] == 0.8


@pytest.mark.parametrize("confined", [False, True])
def test_the_boards_command_has_the_workstations_verbs(board, make_kit, tmp_path, confined):
    board.install(make_kit())
    if confined:
        board.path("current/unprivileged").touch()
    (board.root / "self-test").touch()  # which gives it the real Python
    (tmp_path / "difflib.py").write_text("raise SystemExit('root ran this')")
    (tmp_path / "a.log").write_bytes(format_lines(attack(drive(0, 9), "inject", 5)[0]))
    command, bundle = board.root / "usr/local/bin/pird", board.path("current/bundle")
    done = board.sh(command, "scan", "--bundle", bundle, "a.log", cwd=tmp_path)
    assert alerts(json_lines(done.stdout)) == [("0x0C0", "rate")], done.stderr
    assert any(call.startswith("setpriv --reuid=pird") for call in board.calls()) == confined
    assert "Learn a vehicle" in board.pird("--help").stdout
    assert "--allow-weakening" in board.pird("help", "rollback").stdout
    # The runtime's own `workshop` would run as root, in a folder that the service can write.
    refused = board.pird("--debug", "workshop", "--state", tmp_path, "10")
    assert (refused.returncode, list(tmp_path.glob("workshop*"))) == (2, [])


def test_an_interrupted_doctor_is_given_time_to_end(board, make_kit):
    board.install(make_kit())
    (board.root / "self-test").touch()  # which gives it the real Python
    board.path("current/lib/firmware_py/__main__.py").write_text(
        "import os, signal, time\n"
        "try:\n"
        "    time.sleep(0.5)\n"
        "    os.kill(os.getppid(), signal.SIGINT)\n"
        "    time.sleep(20)\n"
        "except KeyboardInterrupt:\n"
        "    raise SystemExit(130)\n"
    )
    done = board.pird("doctor")
    assert (done.returncode, done.stderr) == (130, "")
