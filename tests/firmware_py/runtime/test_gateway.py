"""`run` and `record` as real processes, and what a vehicle does to them."""

import shutil
import signal
import socket
import sys
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from firmware_py.events import decode
from firmware_py.frames import ERROR, FrameBatch
from firmware_py.logs import load_log
from hil.rig.processes import python
from tests.live import Pty, play
from tests.support import alerts, command, eventually, incidents, notices, of_kind, scan, the_error
from tests.traffic import during
from training.simulator import attack, attacked_drive, drive

CALM = drive(2, 30)[during(drive(2, 30), 10, 18)]
ATTACKED = attack(CALM, "inject", 13)[0]
SLCAN = 'bundle = "bundle"\ndriver = "slcan"\niface = "loop://"\n'
BRIEF = ATTACKED[during(ATTACKED, 10, 13.6)]


def slcan_flags(bundle, path):
    return ["run", "--bundle", bundle, "--driver", "slcan", "--iface", path, "--heartbeat-s", 0.2]


def test_run_and_scan_raise_the_same_incidents(udp, profile, tmp_path):
    frames, _ = attacked_drive(2, 30, [("inject", 12.5), ("masquerade", 12.6), ("fuzz", 15.5)])
    frames, uart = frames[during(frames, 10, 17)], Pty(tmp_path / "uart")
    gateway, bus = udp("--serial", uart.path, "--journal", tmp_path, "--captures", tmp_path)
    play(bus, gateway.ready() and frames, [(n / 4, uart.read) for n in range(28)])
    events = gateway.stop()
    assert incidents(events) == incidents(scan(profile, frames))
    assert (len(alerts(events)), len(incidents(events))) == (2, 3)
    assert (events[-1]["event"], events[-1]["frames"], events[-1]["dropped"]) == (
        "summary",
        len(frames),
        0,
    )
    assert [event["seq"] for event in events] == list(range(1, len(events) + 1))
    assert any(
        status["open"][:1]
        == [{"incident": 1, "can_id": "0x0C0", "reason": "rate", "grade": "alert"}]
        for status in of_kind(events, "status")
    )

    assert sorted(uart.read().split(b"\r\n")[:-1]) == sorted(
        line.rstrip() for line in gateway.lines
    )
    journals, (capture,) = list(tmp_path.glob("events-*.jsonl")), tmp_path.glob("frames-0*")
    kept = [decode(line) for path in journals for line in path.read_bytes().splitlines()]
    assert sorted(kept, key=lambda e: e["seq"]) == [e for e in events if e["event"] != "status"]
    assert (len(journals), len(list(tmp_path.glob("frames-anomaly-*")))) == (2, 1)
    assert alerts(scan(profile, load_log(capture))) == alerts(events)


@pytest.mark.slow
def test_slcan_is_awaited_unplugged_and_reopened_and_never_sent_a_frame(start, bundle, tmp_path):
    gateway = start(python("firmware_py", *slcan_flags(bundle, tmp_path / "adapter")))
    gateway.noticed("interface_down")
    written = b""
    for count, frames in ((1, CALM[:500]), (2, BRIEF)):
        adapter = Pty(tmp_path / "adapter")
        gateway.noticed("interface_up", count)
        play(adapter, frames)
        gateway.counted(500 + (count - 1) * len(BRIEF))
        written += adapter.read()
        adapter.unplug()
        gateway.noticed("interface_down", count + 1)
    assert [can_id for can_id, _ in alerts(gateway.stop())] == ["0x0C0"]
    assert written == b"L\rC\rV\rL\rM1\rO\r" * 2
    assert notices(gateway.events).count("not_silent") == 1


@pytest.mark.parametrize("driver", ["slcan", "socketcan"])
@pytest.mark.slow
def test_a_stall_is_a_notice_and_no_alert(start, udp, bundle, tmp_path, driver):
    if driver == "slcan":
        bus = Pty(tmp_path / "adapter")
        gateway = start(python("firmware_py", *slcan_flags(bundle, bus.path)))
    else:
        gateway, bus = udp()
    send = gateway.ready().popen.send_signal
    play(bus, CALM, [(2.5, partial(send, signal.SIGSTOP)), (4.5, partial(send, signal.SIGCONT))])
    events = gateway.stop()
    assert (alerts(events), notices(events).count("stall")) == ([], 1)
    assert driver == "slcan" or events[-1]["frames"] == len(CALM)


STEPPING_CLOCK = """
import runpy, signal, time
real, step = time.time_ns, [0]
time.time_ns = lambda: real() + step[0]
signal.signal(signal.SIGUSR1, lambda *_: step.__setitem__(0, step[0] + 3600 * 10**9))
signal.signal(signal.SIGUSR2, lambda *_: step.__setitem__(0, step[0] - 7200 * 10**9))
runpy.run_module("firmware_py", run_name="__main__")
"""


@pytest.mark.slow
def test_a_step_of_the_clock_either_way_is_a_notice_and_no_alert(start, bundle, tmp_path):
    bus = Pty(tmp_path / "adapter")
    gateway = start(
        [sys.executable, "-c", STEPPING_CLOCK, *map(str, slcan_flags(bundle, bus.path))]
    )
    send = gateway.ready().popen.send_signal
    play(bus, CALM, [(2.5, partial(send, signal.SIGUSR1)), (5, partial(send, signal.SIGUSR2))])
    events = gateway.stop()
    steps = [e["detail"] for e in events if "system clock" in e.get("detail", "")]
    assert [round(float(detail.split()[-2])) for detail in steps] == [3600, -7200]
    assert alerts(events) == []


def test_dropped_frames_are_counted_exactly_and_raise_no_alert(udp):
    gateway, bus = udp("--buffer", 50_000)
    send = gateway.ready().popen.send_signal
    frames = CALM[during(CALM, 10, 15.5)]
    play(bus, frames, [(2.5, partial(send, signal.SIGSTOP)), (3.1, partial(send, signal.SIGCONT))])
    events = gateway.stop()
    lost = sum(event["frames"] for event in events if event.get("reason") == "frames_lost")
    assert 0 < lost == events[-1]["dropped"] == len(frames) - events[-1]["frames"]
    assert alerts(events) == []


def test_error_frames_a_burst_an_overflow_and_bus_off(udp):
    gateway, bus = udp()
    gateway.ready()
    bus.send(FrameBatch.from_rows([(0, ERROR | 0x88, bytes(8))] * 100))
    gateway.noticed("error_storm")
    bus.send(FrameBatch.from_rows([(0, ERROR | 0x04, b"\0\1" + bytes(6))]))
    gateway.noticed("frames_lost")
    bus.send(FrameBatch.from_rows([(0, ERROR | 0x40, bytes(8))]))
    gateway.noticed("interface_up")
    events = gateway.stop()
    assert notices(events) == ["error_storm", "frames_lost", "interface_down", "interface_up"]
    assert (events[-1]["error_frames"], events[-1]["frames"]) == (102, 0)


@pytest.mark.slow
def test_an_absent_port_and_a_bad_disk_stop_nothing_and_the_alert_goes_first(udp, tmp_path):
    (tmp_path / "file").touch()
    nowhere = tmp_path / "file" / "folder"
    gateway, bus = udp("--serial", tmp_path / "uart", "--journal", nowhere, "--captures", nowhere)
    play(bus, gateway.ready() and BRIEF)
    for reason in ("serial_down", "journal_down", "captures_down"):
        gateway.noticed(reason)
    for count in (1, 2):
        uart = Pty(tmp_path / "uart")
        eventually(lambda uart=uart: b"\r\n" in uart.read().lstrip())
        first = decode(uart.read().lstrip().split(b"\r\n")[0])
        assert count == 2 or (first["event"], first["can_id"]) == ("alert", "0x0C0")
        uart.unplug()
    events = gateway.stop()
    assert [n for n in notices(events) if "serial" in n] == ["serial_down"]  # it never held
    assert events[-1]["frames"] == len(BRIEF)


@pytest.mark.slow
def test_readers_that_never_read_do_not_stall_detection(udp, tmp_path):
    uart = Pty(tmp_path / "uart")
    flags = ["--serial", uart.path, "--journal", tmp_path, "--heartbeat-s", 0.1]
    gateway, bus = udp(*flags, read=False)
    eventually(uart.read)
    with open(f"/proc/{gateway.popen.pid}/fd/1", "wb", buffering=0) as pipe:  # noqa: PTH123
        pipe.write(b" " * 60_000)
    play(bus, BRIEF)
    gateway.stop()
    (journal,) = tmp_path.glob("events-*.jsonl")
    events = [decode(line) for line in journal.read_bytes().splitlines()]
    assert (len(alerts(events)), events[-1]["frames"]) == (1, len(BRIEF))


def test_sighup_swaps_in_a_good_bundle_keeps_the_old_for_a_bad_one_and_loses_no_frame(
    udp, bundle, tmp_path
):
    own = shutil.copytree(bundle, tmp_path / "bundle")
    gateway, bus = udp("--bundle", own)
    hang_up = partial(gateway.ready().popen.send_signal, signal.SIGHUP)
    frames = attack(CALM, "inject", 14.5)[0]
    frames = frames[during(frames, 10, 15)]
    manifest = own / "manifest.json"
    manifest.write_bytes(manifest.read_bytes() + b"\n")
    play(bus, frames, [(0.3, hang_up), (2, (own / "rate.bin").unlink), (2.1, hang_up)])
    events = gateway.stop()
    assert [n for n in notices(events) if "bundle" in n] == ["bundle_loaded", "bundle_rejected"]
    assert (alerts(events), events[-1]["frames"]) == ([("0x0C0", "rate")], len(frames))


def test_sighup_with_the_same_bundle_leaves_an_incident_open(udp):
    gateway, bus = udp()
    gateway.ready()
    reset = FrameBatch.from_rows([(0, 0x7E0, bytes.fromhex("021181"))])
    frames = FrameBatch.concatenate(
        replace(reset, t_us=reset.t_us + n * 100_000) for n in range(15)
    )
    play(bus, frames, [(0.7, partial(gateway.popen.send_signal, signal.SIGHUP))])
    gateway.noticed("bundle_loaded")
    assert alerts(gateway.stop()) == [("0x7E0", "diagnostics")]


def test_systemd_hears_of_readiness_and_only_a_running_loop_feeds_its_watchdog(udp, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(tmp_path / "notify"))
        systemd.settimeout(30)
        gateway, _ = udp(env={"NOTIFY_SOCKET": str(tmp_path / "notify"), "WATCHDOG_USEC": "400000"})
        assert [systemd.recv(99) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
        gateway.stop()
        assert b"STOPPING=1" in iter(partial(systemd.recv, 99), None)


@pytest.mark.parametrize("name", ["drive.log", "drive.log.gz"])
def test_record_writes_what_came(start, tmp_path, name):
    adapter = Pty(tmp_path / "adapter")
    flags = ["record", "--driver", "slcan", "--iface", adapter.path, "--out", tmp_path / name]
    recorder = start(python("firmware_py", *flags))
    eventually(lambda: adapter.read().endswith(b"O\r"))
    play(adapter, CALM[:900])
    play(
        adapter,
        CALM[:0:-1][:1],
        [(0, partial(eventually, lambda: (tmp_path / name).stat().st_size))],
    )
    eventually(lambda: len(load_log(tmp_path / name)) == 901)
    assert [(e["frames"], e["dropped"]) for e in recorder.stop()] == [(901, 0)]
    found = load_log(tmp_path / name)[:900]
    assert np.array_equal(found.can_id, CALM.can_id[:900])
    assert np.array_equal(found.data, CALM.data[:900])
    assert "exists" in the_error(command("firmware_py", *flags))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('seriall = "x"', "unknown key `seriall`; did you mean `serial`?"),
        ("baud = true", "`baud` must be a whole number"),
        ("heartbeat_s = nan", "`heartbeat_s` must be a number"),
        ("bundle = 3", "`bundle` must be some text"),
        ("baudrate = 9600", "did you mean `baud`?"),
        ('iface = "/dev/a"\nserial = "/dev/a"', "is the CAN adapter"),
        (f"{SLCAN}driver_options.listenonly = true", "did you mean `listen_only`?"),
        (f"{SLCAN}bitrate = 33333", "Invalid bitrate"),
        ("[", "is not TOML"),
        ("", "no bundle"),
        ('bundle = "bundle"\ndriver = "nonesuch"', "no driver 'nonesuch'"),
    ],
)
def test_wrong_settings_are_named(bundle_copy, text, words):
    (bundle_copy.parent / "gateway.toml").write_text(text)
    assert words in the_error(
        command("firmware_py", "run", "--config", bundle_copy.parent / "gateway.toml")
    )


def test_a_folder_is_no_file_of_settings(bundle_copy):
    error = the_error(command("firmware_py", "run", "--config", bundle_copy))
    assert f"{bundle_copy} is a folder, where a file is needed" in error


def test_a_flag_outranks_the_file(start, bundle_copy):
    config = bundle_copy.parent / "gateway.toml"
    config.write_text('bundle = "bundle"\ndriver = "virtual"\nheartbeat_s = 9\n', encoding="utf-16")
    gateway = start(python("firmware_py", "run", "--config", config, "--heartbeat-s", 5)).ready()
    assert gateway.stop()[0]["next_s"] == 5


def test_recording_from_an_adapter_that_never_comes_is_an_error(tmp_path):
    flags = ["--driver", "slcan", "--iface", tmp_path / "none", "--seconds", 0.2]
    assert "never came up" in the_error(
        command("firmware_py", "record", *flags, "--out", tmp_path / "a")
    )
    assert not list(tmp_path.iterdir())


def test_the_operators_allowance_reaches_a_running_gateway_and_ends(udp, tmp_path):
    gateway, bus = udp("--state", tmp_path)
    reset = FrameBatch.from_rows([(0, 0x7E0, bytes.fromhex("021181"))])
    gateway.ready()
    command("firmware_py", "workshop", 30, "--state", tmp_path)
    gateway.noticed("workshop_on")
    bus.send(reset)
    gateway.noticed("workshop")
    assert eventually(lambda: of_kind(gateway.events, "status")[-1].get("workshop_s")) <= 1800
    assert alerts(gateway.events) == []
    command("firmware_py", "workshop", 0, "--state", tmp_path)
    gateway.noticed("workshop_off")
    bus.send(reset)
    assert eventually(lambda: alerts(gateway.events)) == [("0x7E0", "diagnostics")]


def test_sighup_reloads_the_suppression_file_and_keeps_it_after_a_bad_one(udp, tmp_path):
    path = tmp_path / "quiet.toml"
    path.write_text("")
    gateway, bus = udp("--suppress", path)
    gateway.ready()
    path.write_text('[[suppress]]\ncan_id = "0x7E0"\nwhy = "a tester"\n')
    gateway.popen.send_signal(signal.SIGHUP)
    gateway.noticed("bundle_loaded")
    path.write_text("[[suppress]]\n")
    gateway.popen.send_signal(signal.SIGHUP)
    gateway.noticed("bundle_loaded", 2)
    bus.send(FrameBatch.from_rows([(0, i, bytes.fromhex("021181")) for i in (0x7E0, 0x7E1)]))
    gateway.counted(2)
    events = gateway.stop()
    assert [n for n in notices(events) if "suppress" in n] == [
        "suppress_loaded",
        "suppress_rejected",
    ]
    assert (alerts(events), events[-1]["muted"]) == (
        [("0x7E1", "diagnostics")],
        [{"line": 1, "flags": 1}],
    )
