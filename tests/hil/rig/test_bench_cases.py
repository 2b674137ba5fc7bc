"""ROAD through a whole bench: real hardware if `--iface` and `--serial` name it, else slcan ptys.

On hardware the gateway needs a bundle of ROAD's vehicle, and every capture is replayed. Over ptys
it is one of each kind, to keep the suite short.
"""

from contextlib import ExitStack, closing

import pytest

from firmware_py.config.settings import Settings
from firmware_py.sources.python_can import open_bus
from hil.monitor.collector import Collector
from hil.monitor.link import Link
from hil.playback.player import refuse_live_bus
from hil.rig.trial import run_trial
from hil.rig.virtual import Rig, virtual_rig
from tests.support import DATA, needs_data
from training.data import road
from training.evaluation.cases import load_case

pytestmark = [needs_data, pytest.mark.slow]

OVER_PTYS = (
    "fuzzing_attack_2",
    "max_engine_coolant_temp_attack",
    "correlated_signal_attack_2_masquerade",
)


def pytest_generate_tests(metafunc):
    captures = road.attack_captures(DATA / "road") if DATA.is_dir() else []
    chosen = [c for c in captures if metafunc.config.getoption("--iface") or c.name in OVER_PTYS]
    cases = [
        pytest.param(own, id=own.name, marks=[pytest.mark.long] * (own.name != OVER_PTYS[0]))
        for own in chosen
    ]
    metafunc.parametrize("capture", cases)


@pytest.fixture(scope="module")
def bench(request):
    option = request.config.getoption
    if bool(option("--iface")) != bool(option("--serial")):
        pytest.fail("real hardware needs both --iface and --serial")
    with ExitStack() as stack:
        rig, driver = Rig(option("--iface"), option("--serial")), option("--driver")
        if not rig.iface:
            rig, driver = (
                stack.enter_context(virtual_rig(request.getfixturevalue("road_bundle"))),
                "slcan",
            )
        bus = stack.enter_context(open_bus(Settings(None, rig.iface, driver, option("--bitrate"))))
        refuse_live_bus(bus, rig.iface)
        yield bus, stack.enter_context(closing(Collector(Link(rig.serial, Settings.baud), print)))


def test_the_gateway_takes_every_frame_finds_the_attack_and_raises_no_false_alert(bench, capture):
    trial = run_trial(load_case(capture.path), *bench)
    assert trial.failures == []
    assert len(trial.verdict.findings) == 1
