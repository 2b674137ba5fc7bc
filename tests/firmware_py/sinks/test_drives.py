"""A gateway records its own training."""

import gzip
import itertools
import shutil
import signal

import numpy as np
import pytest

from firmware_py.frames import ERROR, LOSS, US, FrameBatch
from firmware_py.logs import find_logs, frames_by_bus, load_log
from firmware_py.logs.drive_file import Seal, intact, seal_of, sealed
from firmware_py.sinks.drives import Drives
from hil.rig.processes import python
from tests.live import Udp, play
from tests.replayed import finish, on_their_clock
from tests.support import command, eventually, notices, of_kind, the_error
from tests.traffic import added, as_body, rows, shifted
from training.simulator import drive

RUN = "0123abcd"


@pytest.fixture
def record(monkeypatch, tmp_path):
    """Frames by bus, from the second 0 until 3 s after the last."""
    clock = on_their_clock(monkeypatch)

    def run(quota_mb=100, listening=True, **buses):
        clock.now_s = 0.0
        sink = Drives(tmp_path / "drives", int(quota_mb * 1e6), RUN, print)
        for tick in range(max(int(own.t_us[-1]) for own in buses.values()) // 100_000 + 30):
            clock.now_s = tick / 10
            for bus, own in buses.items():
                start, end = own.t_us.searchsorted([tick * 100_000, (tick + 1) * 100_000])
                if end > start:
                    sink.see(own[start:end], bus)
            sink.update(listening)
        finish(sink)
        return sink.status, sorted((tmp_path / "drives").iterdir())

    return run


def at(start_s, seed, seconds=10):
    return shifted(drive(seed, seconds), True, start_s)


def test_each_drive_is_a_file_with_every_bus_from_waking_to_sleep(record, tmp_path):
    first, second, body = at(0.5, 1), at(20, 2), as_body(at(25, 3))
    status, files = record(power=FrameBatch.concatenate([first, second]), body=body)
    assert files == find_logs([tmp_path])
    assert [rows(load_log(path, "power")) for path in files] == [rows(first), rows(second)]
    assert rows(load_log(files[1], "body")) == rows(body)
    assert list(map(seal_of, files)) == [Seal(10, False, True), Seal(15, True, True)]
    size = sum(path.stat().st_size for path in files)
    assert status == {"drives": 2, "seconds": 25, "mb": round(size / 1e6, 1), "quota_mb": 100}
    assert size < sum(len(gzip.decompress(path.read_bytes())) for path in files) / 3


def test_a_restart_counts_the_earlier_drives_and_goes_on_with_their_numbers(record):
    record(can0=at(3, 1))
    status, files = record(can0=at(3, 2))
    assert (status["seconds"], files[1].name) == (20, f"drive-000002-{RUN}.log.gz")


def test_brief_wakings_and_error_frames_make_no_files_of_their_own(record):
    beacons = added(at(60, 1), np.arange(3, 50, 3), 0x123)
    frames = added(beacons, np.arange(75, 90, 0.5), ERROR | 0x80)
    _, (path,) = record(can0=frames)
    assert (rows(load_log(path)), seal_of(path).seconds) == (rows(beacons), 10)


def test_an_interface_that_is_down_shows_no_sleep_but_still_ends_a_drive(record):
    _, files = record(listening=False, can0=FrameBatch.concatenate([at(3, 1), at(20, 2)]))
    assert list(map(seal_of, files)) == [Seal(10)] * 2


def test_the_oldest_drives_go_at_the_quota_or_at_half_of_the_disks_room(record, monkeypatch):
    frames = at(3, 1, 60)
    status, files = record(0.2, can0=frames)
    assert 0.15e6 < sum(path.stat().st_size for path in files) <= 0.2e6
    assert rows(load_log(files[-1]))[-1] == rows(frames)[-1]
    assert (status["drives"], 10 < status["seconds"] < 40) == (len(files), True)

    def small_disk(folder):
        used = sum(path.stat().st_size for path in folder.iterdir())
        return type("Usage", (), {"free": 600_000 - used})

    monkeypatch.setattr(shutil, "disk_usage", small_disk)
    status, files = record(can0=frames)
    assert (status["quota_mb"], 0.2e6 < sum(p.stat().st_size for p in files) <= 0.3e6) == (
        0.3,
        True,
    )


def test_a_cut_or_a_damaged_sector_costs_only_its_own_seconds(record, tmp_path):
    frames = at(3, 1, 20)
    _, (path,) = record(can0=frames)
    content, copy = path.read_bytes(), tmp_path / "copy.gz"
    for end in np.random.default_rng(0).integers(len(content) // 4, len(content), 20):
        kept, _ = intact(content[:end] + bytes(4096))
        copy.write_bytes(kept)
        whole = len(load_log(copy))
        copy.write_bytes(content[:end])
        assert whole <= len(load_log(copy)) <= whole + 2.2 * len(frames) / 18
        assert rows(load_log(copy)[:whole]) == rows(frames[:whole])
        assert seal_of(copy).woke
    middle = len(content) // 2
    kept, damaged = intact(content[:middle] + bytes(512) + content[middle + 512 :])
    copy.write_bytes(kept)
    path.write_bytes(content[:middle] + bytes(512) + content[middle + 512 :])
    path.with_name(f"drive-000002-{RUN}.log.gz").write_bytes(bytes(4096))
    assert (damaged, 0.75 < len(load_log(copy)) / len(frames) < 1) == (1, True)
    assert [rows(load_log(own)) for own in find_logs([tmp_path])] == [rows(load_log(copy))]


def test_seconds_that_a_stalled_card_lost_end_the_file(record, monkeypatch):
    put, blocks = Drives.put, itertools.count()

    def lose_the_third(sink, block):
        if next(blocks) != 2:
            return put(sink, block)
        eventually(lambda: sink.status["seconds"] == 4)
        sink.dropped += 1
        return None

    monkeypatch.setattr(Drives, "put", lose_the_third)
    assert list(map(seal_of, record(can0=at(3, 1))[1])) == [(4, True, False), (4, False, True)]


def test_only_a_gateways_drive_has_a_seal(tmp_path):
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"(0.0) can0 123#\n"))
    (tmp_path / "b.gz").write_bytes(sealed(b"(0.0) can0 123#\n", Seal(7, True, False)))
    assert [seal_of(tmp_path / name) for name in ("a.gz", "b.gz")] == [None, (7, True, False)]


def test_without_a_bundle_it_records_two_buses_and_a_kill_loses_seconds(start, tmp_path):
    power, body, frames = Udp(), Udp(), drive(1, 20)[3000:5400]
    flags = ["--bus", f"power={power.port}", "--bus", f"body={body.port}", "--buffer", 1 << 18]
    flags += ["--record", tmp_path / "drives", "--heartbeat-s", 0.2]
    gateway = start(python("hil.rig.standin", *flags)).ready()
    gateway.popen.send_signal(signal.SIGSTOP)
    body.send(added(frames[:0], [0] * 5000, 0x123))
    gateway.popen.send_signal(signal.SIGCONT)
    play(power, frames, [(1, lambda: body.send(frames[:1]))])
    eventually(lambda: of_kind(gateway.events, "status")[-1]["recorded"]["seconds"])
    gateway.popen.kill()
    status, (path,) = of_kind(gateway.events, "status")[-1], (tmp_path / "drives").iterdir()
    assert (status["detecting"], status["recorded"]["drives"], status["alerts"]) == (False, 1, 0)
    assert frames_by_bus(path)["power"] > len(frames) / 3
    flooded = load_log(path, "body")
    (mark,) = flooded.data[flooded.can_id == LOSS]
    assert int.from_bytes(mark[:4], "big") == status["dropped"] == 5001 - flooded.is_data.sum()
    assert flooded.t_us[0] > 1e9 * US


def test_a_folder_that_cannot_be_written_is_a_notice_and_detection_goes_on(udp, tmp_path):
    (tmp_path / "file").touch()
    gateway, bus = udp("--record", tmp_path / "file/drives")
    gateway.ready()
    bus.send(drive(1, 5)[:200])
    gateway.noticed("record_down")
    assert (gateway.stop()[-1]["frames"], notices(gateway.events).count("record_down")) == (200, 1)


def test_a_gateway_needs_a_bundle_or_a_folder_to_record_to():
    assert "--record" in the_error(command("firmware_py", "run"))
