"""Kits for several buses and for back ends, and `push` to many boards."""

import json
import subprocess
from pathlib import Path

import pytest

from deploy import fleet
from deploy.board.unit import METRICS
from deploy.cli import recipe
from deploy.packaging import kit, wheels
from deploy.remote import Remote
from firmware_py import cli
from firmware_py.config.settings import Settings, read_file
from firmware_py.config.wiring import wiring
from firmware_py.errors import PirdError
from tests.deploy.scratch_board import files_of

TWO = ["--bus", "power=0,500000,2000000", "--bus", "body=1,125000"]


@pytest.fixture
def build(two_buses, monkeypatch):
    def build(*flags, hat="seeed-can-fd-v2"):
        monkeypatch.setattr(wheels, "fetch_wheels", lambda *words: dict.fromkeys(words[3], b""))
        parser = cli.Parser(prog="kit")
        recipe.add_flags(parser, required=True)
        given = ["--bundle", str(two_buses), "--board", "pi4", "--hat", hat, *flags]
        return files_of(recipe.build(parser.parse_args(given)))

    return build


def test_a_two_channel_kit_has_a_bitrate_and_an_spi_address_for_each_bus(build, tmp_path):
    files = build(*TWO, "--mqtt", "mqtts://broker", "--tls-cert", "/etc/pird/own.pem")
    target = json.loads(files["target.json"])
    assert "dtoverlay=seeed-can-fd-hat-v2" in target["config"]
    keys = ("device", "bitrate", "data_bitrate", "sample_point")
    assert [[channel[key] for key in keys] for channel in target["channels"]] == [
        ["spi0.0", 500_000, 2_000_000, 0.8],
        ["spi0.1", 125_000, None, None],
    ]
    (tmp_path / "gateway.toml").write_bytes(files["gateway.toml"])
    settings = Settings(**read_file(tmp_path / "gateway.toml"))
    wired = wiring(settings, ["power", "body"])
    assert [own.iface for own in wired.values()] == ["can-spi0.0", "can-spi0.1"]
    assert (settings.mqtt, settings.tls_cert) == ("mqtts://broker", Path("/etc/pird/own.pem"))
    assert any(name.startswith("wheels/paho") for name in files)


def test_an_early_waveshare_hat_gets_the_overlay_for_its_wiring(build):
    target = json.loads(build(*TWO, hat="waveshare-2ch-can-fd-early")["target.json"])
    assert [line for line in target["config"] if "can" in line or "mcp" in line] == [
        "dtoverlay=waveshare-can-fd-hat-mode-a"
    ]
    assert [channel["device"] for channel in target["channels"]] == ["spi0.0", "spi1.0"]


def test_an_orin_with_python_3_12_gets_a_kit_for_jetpack_7(monkeypatch, tmp_path):
    monkeypatch.setattr(wheels, "fetch_wheels", lambda python, *_: {f"{python}.whl": b""})
    monkeypatch.setattr(Remote, "_run", lambda *_: "3.12")
    parser = cli.Parser(prog="push")
    recipe.add_flags(parser, required=True)
    flags = ["--board", "orin", "--hat", "orin-builtin", "--bitrate", "500000", "--record"]
    files = files_of(recipe.build(parser.parse_args(flags), Remote("a@orin", [], tmp_path).system))
    assert (json.loads(files["target.json"])["system"], "wheels/3.12.whl" in files) == (
        "jetpack7",
        True,
    )


def test_the_metrics_outlast_the_service_but_not_their_setting(board, make_kit, bundle):
    board.install(make_kit.__wrapped__(outputs={"metrics": METRICS}))
    (stale := board.root / METRICS.lstrip("/")).parent.mkdir()
    stale.touch()
    board.install(kit.bundle_kit(kit.bundle_part(bundle, True, None)))
    unit = board.path("current/board/pird-gateway.service").read_text()
    assert (unit.count("RuntimeDirectoryPreserve=yes"), stale.exists()) == (1, True)
    board.install(make_kit())
    assert not stale.exists()


@pytest.mark.parametrize(
    ("flags", "hat", "words"),
    [
        (["--bitrate", "500000"], "pican2", "has the buses body, power"),
        (TWO, "pican2", "has one channel"),
        (TWO, "waveshare-2ch-can", "no CAN FD"),
        (["--bus", "power=2,500000"], "waveshare-2ch-can", "channels 0 and 1"),
        (["--bus", "power=0,500000", "--bus", "body=0,500000"], "waveshare-2ch-can", "each once"),
        (["--bus", "power=0"], "waveshare-2ch-can", "must be like"),
        (["--bus", "power=can0;x,500000"], "usb", "is not a name"),
        ([*TWO, "--tls-ca", "ca.pem"], "seeed-can-fd-v2", "a file on the board"),
        ([*TWO, "--syslog", "host"], "seeed-can-fd-v2", "must be like"),
    ],
)
def test_a_wrong_kit_is_refused(build, flags, hat, words):
    with pytest.raises(PirdError, match=words):
        build(*flags, hat=hat)


def test_only_a_back_end_opens_the_network_and_a_new_bundle_keeps_it_open(board, make_kit, bundle):
    def unit():
        return board.path("current/board/pird-gateway.service").read_text()

    board.install(make_kit())
    assert "AF_INET" not in unit()
    with_syslog = make_kit.__wrapped__(outputs={"syslog": "udp://collector"})
    assert "syslog: none -> udp://collector" in board.install(with_syslog).stdout
    board.install(kit.bundle_kit(kit.bundle_part(bundle, True, None)))
    assert (board.release(), unit().count("AF_INET AF_INET6\nIPAddressDeny=\n")) == ("3", 1)
    board.install(make_kit())
    assert "AF_INET" not in unit()


def test_a_board_proves_both_buses_and_refuses_a_bundle_for_others(
    board, make_kit, two_buses, bundle
):
    channels = tuple(
        kit.Channel(bus, f"can-spi0.{n}", 500_000, None, f"spi0.{n}")
        for n, bus in enumerate(("power", "body"))
    )
    (board.root / "self-test").touch()
    done = board.install(make_kit(folder=two_buses, channels=channels))
    assert done.returncode == 0, done.stderr
    assert 'KERNELS=="spi0.1"' in (board.root / "etc/udev/rules.d/80-pird-can.rules").read_text()
    done = board.install(kit.bundle_kit(kit.bundle_part(bundle, True, None)))
    assert ("is for one bus" in done.stderr, board.release()) == (True, "1")


@pytest.mark.parametrize(("keep_going", "last"), [(False, fleet.NOT_TRIED), (True, fleet.DONE)])
def test_a_failure_stops_a_fleet_unless_told_otherwise(monkeypatch, keep_going, last):
    def ssh(words, stderr=None, **_):
        if stderr and "b" in words:
            stderr.write(b"error: no room\x1b[2J\n")
        answer = b"/var/tmp/x" if "mktemp" in words[-1] else b"current=7 trial= active"
        return subprocess.CompletedProcess(words, int("b" in words), answer)

    monkeypatch.setattr(subprocess, "run", ssh)
    results = fleet.visit(["a", "b", "c"], [], lambda remote: remote.roll_back(), 1, keep_going)
    assert [result.outcome for result in results] == [fleet.DONE, fleet.FAILED, last]
    assert (results[0].detail, results[1].detail[:7]) == ("release 7 is running", "no room")


@pytest.mark.slow
def test_push_to_many_ends_with_a_table(board, over_ssh, make_kit, tmp_path):
    (tmp_path / "kit.tar.gz").write_bytes(make_kit())
    done = over_ssh("push", "--jobs", 1, more=["nobody-here@second", "third"])
    rows = [line.split(None, 1)[1] for line in done.stdout.splitlines()[1:]]
    assert [row[:9].strip() for row in rows] == ["done", "FAILED", "not tried"]
    assert (done.returncode, board.release()) == (2, "1")
    assert "127.0.0.1: Release 1 is running" in done.stderr
