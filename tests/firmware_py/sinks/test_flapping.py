"""An output that comes and goes gives one notice, and syslog loses nothing to a refusal."""

import re
import socket
import struct
import time
from types import SimpleNamespace

import pytest

from firmware_py.config.settings import Settings
from firmware_py.sinks import base, endpoint, health, syslog
from firmware_py.sinks.records import Record
from tests.peers import Peer
from tests.servers import LOOPBACK, free_port
from tests.support import eventually


@pytest.fixture
def live(monkeypatch):
    """Takes a letter for each second: x if the output fails, and a dot if it works."""
    now, said = SimpleNamespace(s=0), []
    monkeypatch.setattr(health, "time", SimpleNamespace(monotonic=lambda: now.s))
    output = health.Health(lambda reason, _: said.append((reason, now.s)), "down", "up")

    def live(seconds):
        for now.s, letter in enumerate(seconds):
            (output.failed if letter == "x" else output.worked)("")
            output.look()
        return said

    return live


def test_up_is_told_only_once_it_has_held(live):
    assert live("x........." * 20 + "." * 5) == [("down", 0), ("up", 201)]


def test_an_output_that_flaps_slowly_must_hold_for_longer(live):
    assert live(("x" + "." * 15) * 50) == [("down", 0), ("up", 11), ("down", 16)]


def test_a_failure_long_after_the_last_is_a_fresh_one(live):
    said = live("x" + "." * 15 + "x" + "." * 700 + "x" + "." * 15)
    assert said[-3:] == [("up", 37), ("down", 717), ("up", 728)]


@pytest.fixture
def sink(monkeypatch):
    """Opens a syslog sink whose waits are all short."""
    for module, name in ((base, "RETRY_S"), (base, "IDLE_S"), (syslog, "RECONNECT_S")):
        monkeypatch.setattr(module, name, 0.02)
    for module in (endpoint, syslog):
        monkeypatch.setattr(module, "REFUSAL_S", 0.1)
    monkeypatch.setattr(health, "HOLD_S", 1.0)
    opened = []

    def begin(url):
        said = []
        address = endpoint.Endpoint.of("syslog", url, Settings())
        opened.append(syslog.Syslog(address, "json", lambda reason, _: said.append(reason)))
        return opened[-1], said

    yield begin
    for own in opened:
        own.close(0)


def send(sink, *seqs):
    for seq in seqs:
        sink.put(Record({"event": "alert"}, "car", "b0", "r0", seq, 1.7e9), "alert")


def numbers(texts):
    """Each message's sequenceId and seq."""
    found = re.findall(rb'sequenceId="(\d+)".*?"seq":(\d+)', b"".join(texts))
    return [(int(own), int(seq)) for own, seq in found]


def test_a_udp_server_that_is_down_gives_one_notice_and_then_gets_everything(sink):
    output, said = sink(f"udp://{LOOPBACK}:{(port := free_port())}")
    for seq in (3, 9, 20, 21):
        send(output, seq)
        time.sleep(0.1)
    assert eventually(lambda: said) == ["syslog_down"]
    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind((LOOPBACK, port))
        server.settimeout(30)
        assert numbers([server.recv(999) for _ in range(4)]) == [(1, 3), (2, 9), (3, 20), (4, 21)]
        assert eventually(lambda: said[1:]) == ["syslog_up"]
    send(output, 30)  # it is refused only after it has left, and nothing follows it
    assert eventually(lambda: said[2:]) == ["syslog_down"]
    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind((LOOPBACK, port))
        server.settimeout(30)
        eventually(lambda: numbers([server.recv(999)]) == [(5, 30)])


def test_a_tcp_server_that_accepts_and_closes_gives_one_notice_and_loses_nothing(sink):
    server, got = Peer(lambda _: None), []
    output, said = sink(f"tcp://{LOOPBACK}:{server.port}")
    send(output, 5, 8)
    eventually(lambda: server.connections > 4)
    assert said == ["syslog_down"]
    server.serve = lambda connection: got.extend(iter(lambda: connection.recv(999), b""))
    eventually(lambda: said[1:])
    server.close()
    assert (said, numbers(got)) == (["syslog_down", "syslog_up"], [(1, 5), (2, 8)])


def test_a_server_that_resets_each_connection_gets_a_record_twice_and_then_the_next(sink):
    def read_and_reset(connection):
        got.append(connection.recv(999))
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))

    server, got = Peer(read_and_reset), []
    output, said = sink(f"tcp://{LOOPBACK}:{server.port}")
    for count in (1, 2):
        send(output, 10 * count)
        eventually(lambda count=count: output.dropped == count)
    server.close()
    assert (numbers(got), said) == ([(1, 10), (1, 10), (2, 20), (2, 20)], ["syslog_down"])


def test_sequence_id_skips_only_what_was_dropped(sink, monkeypatch):
    monkeypatch.setattr(syslog.Syslog, "capacity", 2)
    server, got = Peer(lambda _: None), []
    output, _ = sink(f"tcp://{LOOPBACK}:{server.port}")
    send(output, 10, 20, 30, 40)
    server.serve = lambda connection: got.extend(iter(lambda: connection.recv(999), b""))
    eventually(lambda: (4, 40) in numbers(got))
    server.close()
    assert (numbers(got), output.dropped) == ([(3, 30), (4, 40)], 2)
