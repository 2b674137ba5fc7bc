"""What `pird can-up` tells `ip`."""

import json

import pytest

from deploy.board import interface, system
from deploy.board.system import Failure

CLASSIC = {"driver": "socketcan", "iface": "can0", "pinmux": [], "modules": [], "bench": False}
CLASSIC |= {"bitrate": 500_000, "data_bitrate": None}  # all that the first kits had
FD = {**CLASSIC, "data_bitrate": 2_000_000, "sample_point": 0.8, "data_sample_point": 0.8}
MODES = ["LISTEN-ONLY", "BERR-REPORTING"]


def timing(bitrate, quanta, after):
    before = {"prop_seg": 1, "phase_seg1": quanta - after - 2}
    return {"bitrate": bitrate, **before, "phase_seg2": after}


CLASSIC_UP = {"ctrlmode": MODES, "bittiming": timing(500_000, 16, 2)}
FD_UP = {"ctrlmode": [*MODES, "FD"], "bittiming": timing(500_000, 80, 16)}
FD_UP["data_bittiming"] = timing(2_000_000, 20, 4)


@pytest.fixture
def bring_up(monkeypatch, tmp_path):
    (tmp_path / "sys/class/net/can0").mkdir(parents=True)
    (tmp_path / "proc/sys/net/core").mkdir(parents=True)
    (tmp_path / "proc/sys/net/core/rmem_max").write_text("1")
    for module in (interface, system):
        monkeypatch.setattr(module, "ROOT", tmp_path)
    monkeypatch.setattr(interface, "TRIES", 1)

    def bring_up(target, details=None, refused="nothing", told=None):
        told = [] if told is None else told

        def run(*words):
            if "show" in words:
                link = {"flags": ["UP"] * bool(details), "linkinfo": {"info_data": details or {}}}
                return json.dumps([{"ifindex": 3, **link}])
            if refused in words:
                raise Failure("Operation not supported")
            told.extend([" ".join(map(str, words[5:]))] * (words[0] == "ip"))
            return ""

        for module in (interface, system):
            monkeypatch.setattr(module, "run", run)
        interface.bring_up(target)
        return told

    return bring_up


def test_can_fd_gets_both_sample_points_and_bus_errors_are_reported(bring_up):
    assert bring_up({**FD, "data_sample_point": 0.7}) == [
        "down",
        "type can bitrate 500000 sample-point 0.800 listen-only on "
        "dbitrate 2000000 dsample-point 0.700 fd on",
        "type can restart-ms 100",
        "type can berr-reporting on",
        "up",
    ]


def with_limits(details, sjw, most=(128, 16)):
    """As an MCP2518FD's driver reports itself."""
    for phase, own in zip(("", "data_"), most, strict=True):
        timing = {f"{phase}bittiming": details[f"{phase}bittiming"] | {"sjw": sjw}}
        details = details | timing | {f"{phase}bittiming_const": {"sjw": {"min": 1, "max": own}}}
    return details


@pytest.mark.parametrize(("most", "words"), [((128, 16), "16 dsjw 4"), ((4, 2), "4 dsjw 2")])
def test_the_jump_width_is_the_widest_that_the_segments_and_the_driver_allow(bring_up, most, words):
    down, first, second, *_ = bring_up(FD, with_limits(FD_UP, 1, most))
    assert (down, second) == ("down", f"{first} sjw {words}")
    assert bring_up(FD, with_limits(FD_UP, 16, most)) == []


def test_a_driver_that_refuses_the_jump_width_comes_up_without(bring_up):
    told = bring_up(FD, with_limits(FD_UP, 1), refused="sjw")
    assert ("listen-only on" in told[2], told[-1]) == (True, "up")


def test_an_old_kit_and_a_controller_without_error_reports_come_up_once(bring_up):
    told = bring_up(CLASSIC, refused="berr-reporting")
    assert (told[1], told[-1]) == ("type can bitrate 500000 listen-only on", "up")
    assert bring_up(CLASSIC, {**CLASSIC_UP, "ctrlmode": ["LISTEN-ONLY"]}) == []


def test_a_controller_that_cannot_be_silent_stays_down(bring_up):
    told = []
    with pytest.raises(Failure, match="listen-only on"):
        bring_up(CLASSIC, refused="listen-only", told=told)
    assert told == ["down"]


@pytest.mark.parametrize(
    ("target", "details", "is_left_alone"),
    [
        (FD, FD_UP, True),
        (FD, {**FD_UP, "bittiming": timing(500_000, 80, 10)}, False),
        (FD, {**FD_UP, "data_bittiming": timing(2_000_000, 20, 6)}, False),
        (FD, {**FD_UP, "data_bittiming": timing(2_000_000, 20, 5)}, False),
        (FD, {**FD_UP, "data_bittiming": timing(4_000_000, 10, 2)}, False),
        ({**FD, "data_bitrate": 5_000_000}, {**FD_UP, "data_bittiming": timing(5e6, 8, 2)}, True),
        (CLASSIC, CLASSIC_UP, True),
        (CLASSIC, {**CLASSIC_UP, "bittiming": timing(500_000, 8, 2)}, True),
        (CLASSIC, {**CLASSIC_UP, "ctrlmode": ["LISTEN-ONLY"]}, False),
        (CLASSIC, {**CLASSIC_UP, "ctrlmode": ["BERR-REPORTING"]}, False),
        (CLASSIC, {**CLASSIC_UP, "state": "BUS-OFF"}, False),
        ({**CLASSIC, "bench": True}, CLASSIC_UP, False),
    ],
)
def test_a_link_is_set_again_only_if_it_differs(bring_up, target, details, is_left_alone):
    assert (bring_up(target, details) == []) == is_left_alone


def test_channels_are_named_by_address_whichever_came_first(bring_up, tmp_path):
    channels, told = [], []
    for device, name, bitrate in (("spi0.0", "can1", 500_000), ("spi0.1", "can0", 125_000)):
        (tmp_path / f"sys/bus/spi/devices/{device}/net/{name}").mkdir(parents=True)
        channels.append({"iface": f"can-{device}", "device": device, "bitrate": bitrate})
    bring_up({**CLASSIC, "channels": channels}, told=told)
    assert [line for line in told if "altname" in line or "bitrate" in line] == [
        "can1 altname can-spi0.0",
        "type can bitrate 500000 listen-only on",
        "can0 altname can-spi0.1",
        "type can bitrate 125000 listen-only on",
    ]


def test_a_bench_kit_acknowledges(bring_up):
    assert bring_up({**CLASSIC, "bench": True})[1].endswith("listen-only off")


def test_can_fd_is_switched_off_for_a_classic_kit(bring_up):
    assert bring_up(CLASSIC, {**CLASSIC_UP, "ctrlmode": [*MODES, "FD"]})[1].endswith("fd off")
