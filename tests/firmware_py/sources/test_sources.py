import json
import os
import socket
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import can
import numpy as np
import pytest

from firmware_py import frames
from firmware_py.config.settings import Settings
from firmware_py.frames import ERROR_PASSIVE, EXTENDED, FD, REMOTE, FrameBatch
from firmware_py.runtime.receiver import Receiver
from firmware_py.sources import open_source, python_can, slcan, socketcan
from firmware_py.sources.base import wall_us
from hil.rig import standin
from tests.live import Pty, Udp
from tests.support import INPUTS, eventually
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


@pytest.mark.parametrize("name", ["slcan_us_timestamps.slcan", "slcan_esi_suffix.slcan"])
def test_slcan_suffixes_are_read_and_other_lines_are_reported(tmp_path, name):
    case, said = json.loads((INPUTS / "expected.json").read_text("utf-8"))[name], {}
    adapter = Pty(tmp_path / "adapter")
    settings = Settings(iface=str(adapter.path), driver="slcan", bench=True)
    receiver = Receiver(
        "a", lambda: open_source(settings), lambda why, _, **f: said.update({why: f})
    )
    receiver.connect()
    noise = b"\rz\rt1238AB\rhello\r" + bytes(range(128, 256)) + b"\r"
    os.write(adapter.master, noise + b"d123100EA5F1\r" + (INPUTS / name).read_bytes())
    found, _ = collect(receiver.source, case["frames"] + 1)
    receiver.report_losses()
    receiver.close()
    assert (rows(found)[-1][2].hex().upper(), found.flags[0]) == (case["last"], FD | ERROR_PASSIVE)
    assert said["unreadable_lines"] == {"lines": 3}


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


def test_frames_that_come_while_an_slcan_adapter_is_being_opened_are_kept(tmp_path):
    adapter = Pty(tmp_path / "adapter")
    with ThreadPoolExecutor() as pool:
        opening = pool.submit(open_source, Settings(iface=str(adapter.path), driver="slcan"))
        eventually(lambda: b"V" in adapter.read())
        adapter.send(MIXED[3:])
        source = opening.result()
    assert collect(source, 1)[0].can_id.tolist() == [1]
    source.close()


def test_a_stall_while_reading_makes_slcan_frames_late_and_never_early(monkeypatch):
    arrived_us, lines = [0], [b"t1230\r", b"t1240\r"]

    class Port:
        in_waiting = property(lambda _: len(lines))

        def read(self, _):
            arrived_us.append(arrived_us[-1] + 80_000)
            return lines.pop()

    monkeypatch.setattr(slcan, "wall_us", lambda: arrived_us[-1])
    (t_us, _), _ = slcan.Slcan._read(SimpleNamespace(_port=Port(), _rest=b""))
    assert (lines, t_us) == ([], arrived_us[-1])
