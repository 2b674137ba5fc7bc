import json
import os
import signal
import subprocess

from firmware_py.cli.display import show
from firmware_py.events import Encoder, event, notice
from hil.monitor.link import Link, Sequence
from hil.rig.processes import child_environment, python
from tests.live import Pty
from tests.support import command, eventually, the_error


def remarks(*arrivals):
    sequence = Sequence()
    items = [
        i
        for run, seq, kind in arrivals
        for i in sequence.check({"run": run, "seq": seq, "event": kind})
    ]
    return [item if isinstance(item, str) else item["seq"] for item in items]


def test_an_alert_that_overtakes_is_no_gap_and_a_repeat_is_shown_once():
    arrivals = [
        ("a", 7, "status"),
        ("a", 10, "alert"),
        ("a", 10, "alert"),
        ("a", 8, "notice"),
        ("a", 9, "status"),
    ]
    assert remarks(*arrivals, ("a", 11, "status")) == [7, 10, 8, 9, 11]


def test_gaps_and_restarts_are_told():
    assert remarks(
        ("a", 7, "status"), ("a", 9, "alert"), ("a", 12, "status"), ("b", 2, "status")
    ) == [
        7,
        9,
        "gap: 3 event(s) missed between seq 7 and 12",
        12,
        "the gateway restarted (run b)",
        "gap: 1 event(s) missed between seq 0 and 2",
        2,
    ]


def test_silence_noise_and_an_unplugged_port_are_told(tmp_path):
    uart, encoder, seen = Pty(tmp_path / "uart"), Encoder("a"), []
    link = Link(str(uart.path), 115_200)

    def told(words):
        eventually(lambda: seen.extend(link.read()) or any(words in str(item) for item in seen))

    os.write(uart.master, encoder.line(event("status", 0, next_s=0.1)))
    told("the gateway is silent")
    os.write(uart.master, b"\xff\xfe noise\n" + encoder.line(notice(0, "stall", "x")))
    told("damaged lines")
    told("heard again")
    uart.unplug()
    told("is gone")
    Pty(tmp_path / "uart")
    told("is back")
    link.close()


def test_text_from_the_wire_cannot_drive_the_terminal():
    hostile = "\x1b]0;owned\x07\x9b2J\r\n\u202e"
    for kind in ("alert", "clear", "notice", "status", "summary", hostile):
        fields = dict.fromkeys(
            ("evidence", "detail", "can_id", "signal", "frames", "duration_s", "open"), hostile
        )
        assert show({"event": kind, **fields}, colour=False).isprintable()
    assert show({"event": "alert"}, colour=True).startswith("\x1b[1;31m")


def test_the_command_joins_mid_line_and_prints_json(tmp_path):
    uart, encoder = Pty(tmp_path / "uart"), Encoder("a")
    words = python("hil", "monitor", "--serial", uart.path, "--json")
    with subprocess.Popen(
        words, env=child_environment(), stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as monitor:
        assert b"Listening" in monitor.stderr.readline()
        first, second = (encoder.line(notice(0, "stall", text)) for text in ("one", "two"))
        os.write(uart.master, first[20:] + second)
        assert json.loads(monitor.stdout.readline()) == json.loads(second)
        monitor.send_signal(signal.SIGINT)
        assert monitor.stderr.read() == b""


def test_a_missing_port_is_an_error(tmp_path):
    assert "cannot open" in the_error(command("hil", "monitor", "--serial", tmp_path / "none"))


def test_an_escalation_is_shown_with_its_ids_and_suspects():
    fields = {"incident": 2, "can_id": "0x0C0", "reason": "plausibility", "severity": "high"}
    fields |= {"evidence": "Speed is 9 km/h, expected 1 km/h", "signal": "Speed", "value": 9}
    line = show(event("escalate", 0, **fields, suspects=["0x0C0", "0x2D0"]), colour=False)
    assert line.partition(" ")[2] == (
        "ESCALATE #2 0x0C0 plausibility (high): Speed is 9 km/h, expected 1 km/h; "
        "the liar is one of 0x0C0 0x2D0"
    )


def test_the_events_of_a_scan_of_several_captures_keep_their_files(tmp_path):
    line = Encoder().line({**notice(1, "new_id", "one"), "file": "van.log"})
    (tmp_path / "scan.jsonl").write_bytes(line)
    assert "van.log: " in command("hil", "monitor", tmp_path / "scan.jsonl").stdout
