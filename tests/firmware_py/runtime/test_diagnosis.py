"""Each finding fails on the faults that docs/deploy.md lists for it, and not on a sound board."""

import dataclasses
from types import SimpleNamespace

import pytest

from firmware_py.config.settings import Settings
from firmware_py.frames import ERROR, FrameBatch
from firmware_py.runtime import diagnosis, findings
from firmware_py.sources.base import Delivery, NotSilent, Unavailable
from tests.support import make_key
from tests.traffic import during
from training.simulator import drive

CALM = drive(2, 30)[during(drive(2, 30), 10, 14)]
FOREIGN = dataclasses.replace(CALM, can_id=CALM.can_id + 1)
BUS_ERROR, OVERFLOW = (0, ERROR | 0x88, bytes(8)), (0, ERROR | 0x04, b"\0\1" + bytes(6))


def link(bitrate=500_000, state="ERROR-ACTIVE", flags=("UP",), packets=1_000_000, **faults):
    details = {"bittiming": {"bitrate": bitrate}, "state": state, "ctrlmode": ["LISTEN-ONLY"]}
    counts = {"rx": {"packets": packets, **faults}}
    return {"flags": flags, "linkinfo": {"info_data": details}, "stats64": counts}


def with_errors(frames, row, count):
    errors = FrameBatch.from_rows([(int(CALM.t_us[-1]), *row[1:])] * count)
    return FrameBatch.concatenate([frames, errors])


@pytest.fixture
def doctor(bundle, monkeypatch, tmp_path):
    """A sound kit's board, but for what a test changes. Returns the topics that fail."""
    (tmp_path / "ttyAMA0").touch()
    (tmp_path / "serial0").symlink_to("ttyAMA0")
    monkeypatch.setattr(diagnosis, "LISTEN_S", 0.01)
    monkeypatch.setattr(diagnosis, "PROC", tmp_path)
    monkeypatch.setattr(findings, "TTYS", tmp_path / "class")

    def doctor(links=None, frames=CALM, fault=None, not_silent=None, states=(), **changes):
        links, waiting = list(links or [link()]), [Delivery(frames)]
        states = {"LoadState": "loaded", "MainPID": "7", "pird-gateway.service": "active"} | dict(
            states
        )

        def open_source(_):
            doctor.calls.append("listen")
            if fault:
                raise fault
            return SimpleNamespace(
                drain=lambda: [waiting.pop()] if waiting else [],
                close=lambda: None,
                not_silent=not_silent,
            )

        def systemctl(verb, *words):
            doctor.calls += [verb] * (verb in ("stop", "start"))
            return next((states[word] for word in words if word in states), "inactive")

        doctor.calls = []
        monkeypatch.setattr(diagnosis, "open_source", open_source)
        monkeypatch.setattr(diagnosis, "_systemctl", systemctl)
        monkeypatch.setattr(
            diagnosis.link, "describe", lambda _: links.pop(0) if links[1:] else links[0]
        )
        chosen = Settings(bundle, bitrate=500_000, serial=str(tmp_path / "serial0"))
        doctor.found = list(diagnosis.diagnose(dataclasses.replace(chosen, **changes)))
        return " ".join(finding.topic for finding in doctor.found if not finding.ok)

    return doctor


def test_a_sound_board_passes_every_check(doctor):
    assert doctor([link(errors=40, over_errors=20)]) == ""
    topics = " ".join(finding.topic for finding in doctor.found)
    assert topics == "bundle interface bitrate errors silence traffic fit port service"


FAULTS = {
    "wrong HAT, or no reboot": ({"links": [None], "fault": Unavailable()}, "interface traffic"),
    "left down": ({"links": [link(flags=[])], "fault": Unavailable()}, "interface traffic"),
    "set to another bitrate": ({"links": [link(250_000)]}, "bitrate"),
    "wrong crystal, no error reports; or a dead bus": ({"frames": CALM[:0]}, "bitrate traffic"),
    "wrong bitrate, error frames": (
        {"frames": with_errors(CALM[:3], BUS_ERROR, 500)},
        "bitrate errors traffic",
    ),
    "wrong bitrate, counted only": (
        {"links": [link(), link(errors=500)], "frames": CALM[:3]},
        "bitrate errors traffic",
    ),
    "wrong bitrate on slcan": ({"driver": "slcan", "frames": CALM[:0]}, "bitrate traffic"),
    "termination: errors now": ({"links": [link(), link(errors=50)]}, "errors"),
    "termination: errors earlier": ({"links": [link(errors=5000)]}, "errors"),
    "termination: error passive": ({"links": [link(state="ERROR-PASSIVE")]}, "errors"),
    "90,000 overflows": ({"links": [link(packets=10**9, over_errors=90_000)]}, "errors"),
    "overflows now": ({"driver": "pcan", "frames": with_errors(CALM, OVERFLOW, 50)}, "errors"),
    "it acknowledges": ({"not_silent": "can0 is not listen-only"}, "silence"),
    "it refuses to be silent": ({"driver": "slcan", "fault": NotSilent()}, "silence traffic"),
    "another vehicle": ({"frames": FOREIGN}, "fit"),
    "no UART": ({"serial": "/dev/nonesuch"}, "port"),
    "a login on the UART": ({"states": {"serial-getty@ttyAMA0.service": "active"}}, "port"),
    "the service restarts": ({"states": {"pird-gateway.service": "activating"}}, "service"),
    "the service is masked": (
        {"states": {"LoadState": "masked", "pird-gateway.service": "inactive"}},
        "service",
    ),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_fails_its_findings_and_no_others(doctor, name):
    assert doctor(**FAULTS[name][0]) == FAULTS[name][1]


def test_a_damaged_or_unsigned_bundle_fails(doctor, bundle_copy, tmp_path):
    assert doctor(trusted_key=make_key(tmp_path / "key")[1]) == "bundle"
    (bundle_copy / "ids.bin").write_bytes(b"")
    assert doctor(bundle=bundle_copy) == "bundle"


@pytest.mark.parametrize(
    ("name", "text"), [("consoles", "ttyAMA0 -W- (EC p a)"), ("class/ttyAMA0/type", "0\n")]
)
def test_a_port_that_is_a_console_or_has_no_uart_fails(doctor, tmp_path, name, text):
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / name).write_text(text)
    assert doctor() == "port"


def test_the_service_is_stopped_only_while_its_own_serial_adapter_is_in_use(doctor, tmp_path):
    (tmp_path / "7/fd").mkdir(parents=True)
    (tmp_path / "7/fd/5").symlink_to(tmp_path / "ttyACM0")
    doctor(driver="slcan", iface=str(tmp_path / "ttyACM0"), fault=Unavailable())
    assert doctor.calls == ["stop", "listen", "start"]
    doctor(driver="slcan", iface=str(tmp_path / "ttyACM1"))
    assert doctor.calls == ["listen"]
