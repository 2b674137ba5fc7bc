import socket

import can
import numpy as np

from firmware_py import frames
from firmware_py.config.settings import Settings
from firmware_py.frames import EXTENDED, REMOTE, FrameBatch
from firmware_py.runtime.diagnosis import judge_link, judge_port
from firmware_py.sources import open_source, python_can, socketcan
from firmware_py.sources.base import wall_us
from hil.rig import standin
from tests.live import Pty, Udp
from tests.support import eventually
from tests.traffic import rows

MIXED = FrameBatch.from_rows(
    [
        (0, 0x123, bytes(range(64))),
        (0, EXTENDED | 0x123, b"\1\2"),
        (0, REMOTE | 0x7FF, b""),
        (0, 1, b"\7"),
    ]
)


def collect(source, count):
    got = []
    eventually(
        lambda: got.extend(source.drain()) or sum(len(d.frames) + d.lost for d in got) >= count
    )
    return FrameBatch.concatenate(delivery.frames for delivery in got), sum(d.lost for d in got)


def assert_mixed(found):
    assert [row[1:] for row in rows(found)] == [row[1:] for row in rows(MIXED)]
    assert (found.flags & frames.FD).tolist() == MIXED.flags.tolist()
    assert np.array_equal(found.data, MIXED.data)


def test_socketcan_structs_arrive_whole_with_the_kernels_timestamps():
    bus, sock = Udp(), socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    socketcan.tune(sock)
    sock.bind((standin.LOOPBACK, bus.port))
    source = socketcan.SocketCan(sock)
    bus.send(MIXED[np.zeros(4, int)])  # leaves bytes behind in the buffers
    collect(source, 4)
    before_us = wall_us()
    bus.send(MIXED)
    after_us = wall_us()
    found, _ = collect(source, 4)
    source.close()
    assert_mixed(found)
    assert before_us <= found.t_us.min() <= found.t_us.max() <= after_us


def test_slcan_lines_may_be_split_stamped_or_noise(tmp_path):
    adapter = Pty(tmp_path / "adapter")
    source = open_source(Settings(iface=str(adapter.path), driver="slcan"))
    text = (
        b"\r\ad123F"
        + bytes(range(64)).hex().encode()
        + b"\rz\rt12\rT00000123201021A2B\rr7FF4\rt001107\r"
    )
    with open(adapter.master, "wb", buffering=0, closefd=False) as wire:
        for start in range(0, len(text), 7):
            wire.write(text[start : start + 7])
    found, _ = collect(source, 4)
    source.close()
    assert_mixed(found)


def test_any_driver_sheds_and_counts_what_its_queue_cannot_hold(monkeypatch):
    monkeypatch.setattr(python_can, "MAX_QUEUED", 10)
    source = open_source(Settings(iface="shedding", driver="virtual"))
    with can.Bus("shedding", "virtual") as bus:
        for number in range(25):
            bus.send(can.Message(arbitration_id=number, is_extended_id=False))
        eventually(lambda: source._shed == 15)
        assert collect(source, 10)[0].can_id.tolist() == list(range(10))
        bus.send(can.Message(arbitration_id=99))
        found, lost = collect(source, 16)
        assert bus.recv(0) is None
    source.close()
    assert (found.can_id.tolist(), lost) == ([EXTENDED | 99], 15)


def test_the_doctor_faults_a_missing_or_down_link_a_wrong_bitrate_and_errors():
    def faults(link):
        return [f.topic for f in judge_link(Settings(bitrate=500_000), link) if not f.ok]

    def up(bitrate, state):
        details = {"bittiming": {"bitrate": bitrate}, "state": state}
        return {"flags": ["UP"], "linkinfo": {"info_data": details}}

    assert faults(None) == faults({"flags": []}) == ["interface"]
    assert faults(up(250_000, "ERROR-PASSIVE")) == ["bitrate", "errors"]
    assert faults(up(500_000, "ERROR-ACTIVE")) == []


def test_the_doctor_faults_a_port_that_is_missing_or_a_console(tmp_path):
    (tmp_path / "ttyAMA0").touch()
    (tmp_path / "serial0").symlink_to("ttyAMA0")
    assert judge_port(tmp_path / "serial0", "tty1 -WU (EC p )").ok
    assert not judge_port(tmp_path / "serial0", "ttyAMA0 -W- (EC p a)").ok
    assert not judge_port(tmp_path / "serial1", "").ok
