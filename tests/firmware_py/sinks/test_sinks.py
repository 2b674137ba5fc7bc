import errno
import os
import threading
import time
from types import SimpleNamespace

import pytest
import serial

from firmware_py.events import Encoder, decode, notice, urgency_kind
from firmware_py.frames import FrameBatch
from firmware_py.sinks import base, health, serial_port
from firmware_py.sinks.base import Sink
from firmware_py.sinks.captures import Captures
from firmware_py.sinks.folder import Folder
from firmware_py.sinks.journal import Journal
from firmware_py.sinks.serial_port import SerialPort
from tests.live import Pty
from tests.support import eventually


class Gated(Sink):
    name, capacity, by_urgency = "gated", 4, True

    def __init__(self):
        self.gate, self.written = threading.Event(), []
        super().__init__(print)

    def _prepare(self):
        self.gate.wait()

    def _write(self, item):
        self.written.append(item)


def test_alerts_go_first_and_heartbeats_are_dropped_first():
    sink = Gated()
    for number, kind in enumerate(
        ["status", "notice", "status", "alert", "clear", "notice", "alert"]
    ):
        sink.put((kind, number), kind)
    sink.gate.set()
    sink.close(time.monotonic() + 30)
    assert sink.written == [("alert", 3), ("alert", 6), ("clear", 4), ("notice", 5)]
    assert sink.dropped == 3


def test_an_escalation_is_as_urgent_as_an_alert():
    sink = Gated()
    for kind in ("clear", "escalate", "alert"):
        sink.put(kind, kind)
    sink.gate.set()
    sink.close(time.monotonic() + 30)
    assert sink.written == ["escalate", "alert", "clear"]


def test_anomalies_wait_behind_alerts_and_are_dropped_before_them():
    sink = Gated()
    anomalous = [{"event": "anomaly"}, {"event": "escalate", "grade": "anomaly"}]
    events = [*anomalous * 3, {"event": "notice"}, {"event": "clear"}, {"event": "alert"}]
    for event in events:
        sink.put(event["event"], urgency_kind(event))
    sink.gate.set()
    sink.close(time.monotonic() + 30)
    assert sink.written == ["alert", "clear", "anomaly", "escalate"]


def test_no_number_of_anomalies_pushes_an_alert_out_of_the_journal(tmp_path):
    journal, encoder = Journal(tmp_path, 8000, print), Encoder()
    for kind in ("alert", *["anomaly"] * 200):
        journal.put(encoder.line({"event": kind, "t": 0, "evidence": "x" * 50}), kind)
    journal.close(time.monotonic() + 30)
    kept = b"".join(path.read_bytes() for path in tmp_path.iterdir())
    assert (kept.count(b'"alert"'), 10 < kept.count(b'"anomaly"') < 30) == (1, True)


def test_an_alert_keeps_its_own_frames_before_during_and_after_anomalies(tmp_path, monkeypatch):
    monkeypatch.setattr("firmware_py.sinks.captures.AFTER_S", 0)
    captures = Captures(tmp_path, 8000, "can0", print)
    for number in range(40):
        captures.see(FrameBatch.from_rows([(number, number, bytes(8))] * 5))
        captures.trigger(f"r-{number}", "alert" if number == 2 else "anomaly")
        captures.update()
    captures.close(time.monotonic() + 30)
    text = "".join(path.read_text() for path in tmp_path.glob("frames-0*-r-2.log"))
    assert {frame[:3] for frame in text.split()[2::3]} == {"000", "001", "002"}
    assert 0 < sum(path.stat().st_size for path in tmp_path.glob("frames-anomaly-*")) <= 2000


def test_a_failed_write_is_tried_again_in_order_and_told_of_once(monkeypatch):
    class Failing(Sink):
        name = "disk"

        def _write(self, item):
            if item == 1 and failures:
                raise failures.pop()
            written.append(item)

        def _reset(self, error):
            resets.append(error)

    monkeypatch.setattr(base, "RETRY_S", 0)
    monkeypatch.setattr(health, "HOLD_S", 0)
    failures, written, told, resets = [OSError("full")] * 3, [], [], []
    sink = Failing(lambda reason, _: told.append(reason))
    for item in range(3):
        sink.put(item)
    eventually(lambda: len(written) == 3)
    assert (written, told, len(resets), sink.dropped) == ([0, 1, 2], ["disk_down", "disk_up"], 3, 0)


@pytest.mark.parametrize(("kind", "ahead_s"), [("notice", 0.005), ("alert", 0.1)])
def test_the_serial_line_is_paced_to_its_baud_rate(tmp_path, monkeypatch, kind, ahead_s):
    now_s = [0.0]
    clock = type(
        "Clock",
        (),
        {"monotonic": lambda: now_s[0], "sleep": lambda s: now_s.__setitem__(0, now_s[0] + s)},
    )
    monkeypatch.setattr(serial_port, "time", clock)
    uart = Pty(tmp_path / "uart")
    sink = serial_port.SerialPort(str(uart.path), 9600, print)
    sink._wait_for_alert = lambda s: kind == "alert" or clock.sleep(max(s, 0))
    for _ in range(11):
        sink.put(b"x" * 94 + b"\n", kind)
    eventually(lambda: len(uart.read()) == 11 * 96)
    assert now_s[0] == pytest.approx(10 * 0.1 - ahead_s)


def test_an_alert_ends_the_wait_of_a_less_urgent_line(tmp_path, monkeypatch):
    """The notice would wait for ever here."""
    monkeypatch.setattr(serial_port, "MAX_AHEAD_S", -1000)
    uart = Pty(tmp_path / "uart")
    sink = serial_port.SerialPort(str(uart.path), 115_200, print)
    sink.put(b"notice\n")
    sink.put(b"alert\n", "alert")
    assert eventually(uart.read).startswith(b"alert")


def test_a_line_survives_noise_before_it_and_no_change_within_it():
    line = Encoder("0badcafe").line(notice(1_500_000, "stall", "caf\xe9\x1b"))
    assert line.isascii()
    assert decode(b'\xff\0{"event":"al' + line)["detail"] == "caf\xe9\x1b"
    flipped = [line[:n] + bytes([line[n] ^ 1]) + line[n + 1 :] for n in range(len(line) - 1)]
    assert not any(map(decode, flipped))


def test_a_folder_keeps_to_its_quota_across_restarts_and_spares_other_files(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for number in range(300):
        if number % 70 == 0:
            folder = Folder(tmp_path, "events", ".jsonl", 800)
        folder.append(b"%09d\n" % number)
    kept = b"".join(path.read_bytes() for path in sorted(tmp_path.glob("events-*")))
    assert 600 <= len(kept) <= 800
    assert list(map(int, kept.split())) == list(range(300 - len(kept) // 10, 300))
    assert (tmp_path / "notes.txt").exists()


def test_a_full_disk_leaves_no_half_line(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    folder = Folder(tmp_path, "events", ".jsonl", 8000)
    folder.append(b"one\n")
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        for _ in range(3):
            with pytest.raises(OSError, match="No space"):
                folder.append(b"two\n")
    folder.append(b"two\n")
    assert [path.read_bytes() for path in sorted(tmp_path.iterdir())] == [b"one\n", b"two\n"]


def test_a_folder_holds_a_limited_number_of_files(tmp_path, monkeypatch):
    monkeypatch.setattr("firmware_py.sinks.folder.MAX_FILES", 3)
    folder = Folder(tmp_path, "frames", ".log", 1 << 20)
    for label in "abcde":
        folder.append(b"line\n", label)
    assert sorted(path.stem[-1] for path in tmp_path.iterdir()) == ["c", "d", "e"]


def test_the_journal_leaves_out_heartbeats(tmp_path):
    journal = Journal(tmp_path, 1 << 20, print)
    for kind in ("status", "alert", "status"):
        journal.put(f"{kind}\n".encode(), kind)
    journal.close(time.monotonic() + 30)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["alert\n"]


def test_a_line_that_timed_out_half_way_is_ended_before_it_is_sent_again(monkeypatch):
    written = []

    def write(line):
        written.append(line)
        if len(written) == 1:
            raise serial.SerialTimeoutException

    port = SimpleNamespace(write=write, close=lambda: None)
    monkeypatch.setattr("firmware_py.sinks.serial_port.open_port", lambda *_: port)
    monkeypatch.setattr("firmware_py.sinks.base.RETRY_S", 0)
    sink = SerialPort("port", 115_200, lambda *_: None)
    sink.put(b"a\n")
    sink.put(b"b\n")
    eventually(lambda: len(written) == 3)
    sink.close(0)
    assert written == [b"a\r\n", b"\r\na\r\n", b"b\r\n"]


def test_the_frames_held_for_a_capture_are_bounded_and_the_newest(tmp_path, monkeypatch):
    monkeypatch.setattr("firmware_py.sinks.captures.MAX_HELD_FRAMES", 2)
    captures = Captures(tmp_path, 1 << 20, "can0", print)
    for can_id in range(5):
        captures.see(FrameBatch.from_rows([(can_id, can_id, b"")]))
        captures.update()
    captures.trigger("1")
    captures.close(time.monotonic() + 30)
    assert next(tmp_path.iterdir()).read_text().split()[2::3] == ["003#", "004#"]
