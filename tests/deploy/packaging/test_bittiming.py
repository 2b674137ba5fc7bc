import re

import pytest

from deploy.__main__ import parser
from deploy.cli import recipe
from deploy.packaging import bittiming, kit, wheels
from deploy.packaging.hardware import HATS
from firmware_py.errors import PirdError

FD = "--hat mcp2518fd --bitrate 500000 --data-bitrate"


@pytest.fixture
def build(bundle, monkeypatch):
    monkeypatch.setattr(wheels, "fetch_wheels", lambda *_: {})

    def build(flags):
        words = ["kit", "--bundle", str(bundle), "--allow-simulated", "--board", "pi4"]
        return kit.describe(recipe.build(parser().parse_args(words + flags.split())))

    return build


@pytest.mark.parametrize(
    ("flags", "points"),
    [
        ("--hat mcp2515-12mhz --bitrate 1000000", [None, None]),
        ("--hat mcp2515-8mhz --bitrate 83300", [None, None]),
        ("--hat pican2 --bitrate 500000 --sample-point 81.2", [0.812, None]),
        (f"{FD} 2000000", [0.8, 0.8]),
        (f"{FD} 5000000 --sample-point 87.5% --data-sample-point 0.75", [0.875, 0.75]),
        ("--board orin --hat usb --iface can2 --bitrate 500000", [None, None]),
        ("--board orin --hat orin-builtin --bitrate 500000", [None, None]),
    ],
)
def test_a_timing_that_the_hardware_can_make_goes_into_the_kit(build, flags, points):
    target = build(flags)
    assert [target["sample_point"], target["data_sample_point"]] == points


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--hat mcp2515-8mhz --bitrate 800000", "cannot make --bitrate"),  # too few quanta
        ("--hat mcp2515-12mhz --bitrate 800000", "cannot make --bitrate"),  # 7.5 quanta
        ("--hat pican2 --bitrate 666000 --sample-point 90", "nearest is --sample-point 83.3"),
        (f"{FD} 3000000", "cannot make --data-bitrate"),
        (f"{FD} 5000000 --data-sample-point 80", "nearest is --data-sample-point 75.0"),
        (f"{FD} 250000", "below --bitrate"),
        ("--hat usb --bitrate 500000 --data-sample-point 80", "add --data-bitrate"),
        ("--hat usb-slcan --bitrate 500000 --sample-point 80", "fixed sample point"),
    ],
)
def test_any_other_is_an_error(build, flags, words):
    with pytest.raises(PirdError, match=words):
        build(flags)


def test_a_sample_point_is_a_percentage(build, capsys):
    with pytest.raises(SystemExit):
        build("--hat usb --bitrate 500000 --sample-point 8")
    assert "from 50 to 95" in capsys.readouterr().err


def test_each_mcp2515s_clock_is_half_the_crystal_of_its_overlay():
    crystals = {
        int(found[1]) / hat.clock_hz
        for hat in HATS.values()
        if (found := re.search(r"mcp2515.*oscillator=(\d+)", " ".join(hat.config)))
    }
    assert crystals == {2}
    limits = bittiming.CONTROLLERS["mcp2515"]["nominal"]
    assert list(bittiming.sample_points(6_000_000, limits, 1_000_000)) == [4 / 6]
