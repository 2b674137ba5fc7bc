"""Several buses in one bundle, from export to a live gateway."""

import json
import shutil
import signal
import sys
import threading
import zipfile

import can
import pytest

from firmware_py.bundle import load_bundle, load_buses, read_files
from firmware_py.bundle.suppressions import entries_for_today
from firmware_py.config.settings import Settings, parse_buses
from firmware_py.config.wiring import wiring
from firmware_py.engine.buses import Buses
from firmware_py.errors import BundleError, PirdError
from firmware_py.frames import FrameBatch
from firmware_py.logs import chunks_for, frames_by_bus, load_log
from firmware_py.runtime.gateway import load_profiles
from hil.rig.processes import python
from hil.rig.trial import run_buses
from tests.live import Pty, Udp, play
from tests.support import (
    DATA,
    ROOT,
    command,
    eventually,
    json_lines,
    make_key,
    needs_data,
    notices,
    of_kind,
    scan,
    the_error,
)
from tests.traffic import added, as_body, during, write_buses
from training.evaluation.cases import load_case
from training.simulator import attack, drive

POWER, BODY = drive(2, 30), as_body(drive(3, 30))
INJECTED = attack(POWER, "inject", 13)[0]


def scanned(bundle, tmp_path, *flags, **buses):
    log = write_buses(tmp_path / "drive.log", **buses)
    done = command("firmware_py", "scan", "--bundle", bundle, log, *flags)
    assert done.returncode == 0, done.stderr
    return json_lines(done.stdout)


def where(events):
    return [(event["channel"], event["can_id"]) for event in of_kind(events, "alert")]


def test_an_injection_on_one_bus_raises_nothing_on_the_same_id_of_the_other(two_buses, tmp_path):
    events = scanned(two_buses, tmp_path, power=INJECTED, body=BODY)
    assert where(events) == [("power", "0x0C0")]
    counts = events[-1]["buses"]
    assert (counts["power"]["frames"], counts["body"]["frames"]) == (len(INJECTED), len(BODY))
    alone = scan(load_bundle(two_buses, channel="power"), INJECTED)
    assert [e["t"] for e in events if e.get("channel") == "power"] == [e["t"] for e in alone[:-1]]


def test_one_bus_may_sleep_while_the_other_runs(two_buses, tmp_path):
    events = scanned(two_buses, tmp_path, power=INJECTED, body=BODY[during(BODY, 0, 8)])
    assert where(events) == [("power", "0x0C0")]


def test_incidents_on_two_buses_have_different_numbers(two_buses, tmp_path):
    body = as_body(attack(drive(3, 30), "inject", 13)[0])
    events = scanned(two_buses, tmp_path, power=INJECTED, body=body)
    assert sorted(where(events)) == [("body", "0x0C4"), ("power", "0x0C0")]
    assert sorted(event["incident"] for event in of_kind(events, "alert")) == [1, 2]


def test_swapped_connectors_get_a_notice_and_no_alert(two_buses, tmp_path):
    events = scanned(two_buses, tmp_path, power=BODY, body=POWER)
    swaps = {e["channel"]: e["carries"] for e in events if e.get("reason") == "buses_swapped"}
    assert (swaps, where(events)) == ({"power": "body", "body": "power"}, [])


def test_a_channel_chooses_one_bus_and_a_suppression_names_one(two_buses, tmp_path):
    assert where(scanned(two_buses, tmp_path, "--channel", "body", power=INJECTED, body=BODY)) == []
    for bus, count in (("body", 1), ("power", 0)):
        entry = f'[[suppress]]\ncan_id = "0x0C0"\nchannel = "{bus}"\nwhy = "a test"\n'
        (tmp_path / "mute.toml").write_text(entry)
        flags = ["--suppress", tmp_path / "mute.toml"]
        assert len(where(scanned(two_buses, tmp_path, *flags, power=INJECTED, body=BODY))) == count


def test_evaluate_and_inspect_show_each_bus(two_buses, tmp_path):
    log = write_buses(tmp_path / "drive.log", power=INJECTED, body=BODY)
    said = command("training", "evaluate", "--bundle", two_buses, log).stdout
    assert all(text in said for text in ("drive.log [body]", "[power] 0x0C0"))
    assert "bus body" in command("training", "inspect", two_buses).stdout


def test_format_3_still_opens_whole(tmp_path):
    zipfile.ZipFile(ROOT / "tests/fixtures/bundle-v3.zip").extractall(tmp_path)
    assert json.loads((tmp_path / "manifest.json").read_text())["format_version"] == 3
    assert len(read_files(tmp_path)) == sum(path.is_file() for path in tmp_path.rglob("*"))
    events = list(Buses(load_buses(tmp_path)).scan([("power", INJECTED), ("body", BODY)]))
    assert where(events) == [("power", "0x0C0")]


def test_one_signature_covers_every_bus(two_buses, tmp_path):
    own, (private, public) = shutil.copytree(two_buses, tmp_path / "own"), make_key(tmp_path / "k")
    command("deploy", "sign", "--bundle", own, "--key", private)
    settings = Settings(bundle=own, trusted_key=public)
    assert list(load_profiles(settings)) == ["body", "power"]
    manifest = own / "bus2/manifest.json"
    manifest.write_text(manifest.read_text().replace('"k": 3', '"k": 999'))
    with pytest.raises(BundleError, match=r"bus2/manifest\.json does not match"):
        load_profiles(settings)


@pytest.mark.parametrize(
    ("flags", "trained", "words"),
    [
        (["a=can0", "b=can0"], ["a", "b"], "share an interface"),
        (["a=can0", "c=can1"], ["a", "b"], "has the buses a, b, and no c"),
        (["a=can0", "b=can1"], [None], "is for one bus"),
        (["a=can0", "a=can1"], ["a"], "each bus once"),
        (["a=can0,5"], ["a"], "from 1000"),
    ],
)
def test_wrong_wiring_is_refused(flags, trained, words):
    with pytest.raises(PirdError, match=words):
        wiring(Settings(buses=parse_buses(flags)), trained)


def test_by_default_a_bus_is_on_the_interface_of_its_name():
    for settings in (Settings(), Settings(iface="can0,can1")):
        assert [own.iface for own in wiring(settings, ["can0", "can1"]).values()] == [
            "can0",
            "can1",
        ]


def test_live_a_flood_on_one_bus_costs_the_other_nothing(start, two_buses, tmp_path):
    power, body, brief = Udp(), Udp(), INJECTED[during(INJECTED, 10, 13.8)]
    flags = ["--bus", f"power={power.port}", "--bus", f"body={body.port}", "--buffer", 1 << 18]
    flags += ["--bundle", two_buses, "--heartbeat-s", 0.2, "--captures", tmp_path]
    gateway = start(python("hil.rig.standin", *flags)).ready()
    gateway.popen.send_signal(signal.SIGSTOP)
    body.send(added(BODY[:0], [0] * 20_000, 0x123))
    gateway.popen.send_signal(signal.SIGCONT)
    play(power, brief, [(1, lambda: body.send(BODY[:1]))])
    events = gateway.stop()
    counts = events[-1]["buses"]
    assert (counts["power"]["frames"], counts["power"]["dropped"]) == (len(brief), 0)
    assert 0 < counts["body"]["dropped"] == 20_001 - counts["body"]["frames"]
    assert ("power", "0x0C0") in where(events)
    assert {e["channel"] for e in events if e.get("reason") == "frames_lost"} == {"body"}
    assert of_kind(events, "status")[-1]["buses"]["body"]["bus"] == "quiet"
    assert any("power" in frames_by_bus(log) for log in tmp_path.glob("frames-*.log"))


BODY_NEVER_ANSWERS = """
import runpy, threading, firmware_py.runtime.gateway as gateway
usual = gateway.Watch
def watch(bus, own, open_source, notify):
    return usual(bus, own, threading.Event().wait if bus == "body" else open_source, notify)
gateway.Watch, gateway.START_S = watch, 0.3
runpy.run_module("hil.rig.standin", run_name="__main__")
"""


def test_an_adapter_that_never_answers_holds_up_no_alert_on_another_bus(start, two_buses):
    power, reset = Udp(), FrameBatch.from_rows([(0, 0x7E0, bytes.fromhex("021181"))])
    flags = ["--bundle", two_buses, "--bus", "body=1", "--bus", f"power={power.port}"]
    gateway = start([sys.executable, "-c", BODY_NEVER_ANSWERS, *flags, "--heartbeat-s", "0.1"])
    eventually(lambda: any(e["buses"]["power"]["bus"] != "down" for e in gateway.events))
    power.send(reset)
    assert eventually(lambda: where(gateway.events)) == [("power", "0x7E0")]
    assert of_kind(gateway.events, "status")[-1]["buses"]["body"]["bus"] == "down"


@pytest.mark.slow
def test_record_and_doctor_take_two_adapters(start, two_buses, tmp_path):
    adapters = {name: Pty(tmp_path / name) for name in ("power", "body")}
    flags = ["--driver", "slcan", *(f"--bus={name}={a.path}" for name, a in adapters.items())]
    recorder = start(python("firmware_py", "record", "--out", tmp_path / "both.log", *flags))
    eventually(lambda: all(b"O\r" in adapter.read() for adapter in adapters.values()))
    play(adapters["power"], POWER[:300])
    play(adapters["body"], BODY[:200])
    recorder.stop()
    assert frames_by_bus(tmp_path / "both.log") == {"power": 300, "body": 200}

    swapped = [(adapters["power"], BODY), (adapters["body"], POWER)]
    players = [threading.Thread(target=play, args=(a, f[during(f, 5, 21)])) for a, f in swapped]
    for player in players:
        player.start()
    said = command("firmware_py", "doctor", "--bundle", two_buses, *flags).stdout
    for player in players:
        player.join()
    assert "body: the traffic on body is that of power" in said


def test_replay_sends_each_bus_on_its_own_interface(tmp_path):
    log = write_buses(tmp_path / "drive.log", power=POWER[:300], body=BODY[:200])
    ends = {n: [can.Bus(f"two-{n}", "virtual") for _ in range(2)] for n in ("power", "body")}
    run_buses(
        {n: (load_case(log, n), own[0]) for n, own in ends.items()}, None, 100, lambda _: None
    )
    for name, (sender, listener) in ends.items():
        heard = [m.arbitration_id for m in iter(lambda bus=listener: bus.recv(0), None)]
        assert heard == (load_log(log, name).can_id & 0x1FFFFFFF).tolist()
        sender.shutdown()
        listener.shutdown()


def test_a_log_with_other_bus_names_is_refused(two_buses, tmp_path):
    log = write_buses(tmp_path / "drive.log", can0=POWER, can1=BODY)
    assert "name them alike" in the_error(
        command("firmware_py", "scan", "--bundle", two_buses, log)
    )


@needs_data
@pytest.mark.slow
@pytest.mark.long
def test_a_real_machines_buses_are_told_apart(tmp_path):
    a, b = DATA / "two_buses/a.log.gz", DATA / "two_buses/b.log.gz"
    assert command("export", "--benign", a, "--out", tmp_path / "bundle").returncode == 0
    buses = {"can1": load_log(b, "can2"), "can2": load_log(b, "can1")}
    events = scanned(tmp_path / "bundle", tmp_path, **buses)
    assert (notices(events).count("buses_swapped"), where(events)) == (2, [])


def test_the_gateways_captures_fit_a_bus_whose_name_has_a_space(tmp_path):
    log = write_buses(tmp_path / "frames.log", HS_CAN=POWER[:99], body=BODY[:99])
    assert {chunk.bus for chunk in chunks_for(log, ["HS CAN", "body"], None)} == {"HS CAN", "body"}
    assert len(load_log(log, "HS CAN")) == 99


def test_labels_and_the_report_count_from_the_first_frame_of_any_bus(two_buses, tmp_path):
    log = write_buses(tmp_path / "late.log", power=INJECTED[during(INJECTED, 5, 30)], body=BODY)
    (tmp_path / "late.labels.csv").write_text("start_s,end_s,can_id\n13,16,0x0C0\n")
    flags = ["training", "evaluate", log, "--bundle", two_buses]
    assert "Found 1 of 1 attacks" in command(*flags, "--report", tmp_path / "out.html").stdout
    assert "late.log [power], at 13.0" in (tmp_path / "out.html").read_text()
    (tmp_path / "late.labels.csv").write_text("start_s,end_s,channel\n13,16,powre\n")
    assert "use one of body, power" in the_error(command(*flags))


@pytest.mark.parametrize("flags", [[], ["--channel", "power"]])
def test_a_label_may_outlast_one_bus_but_not_the_capture(two_buses, tmp_path, flags):
    log = write_buses(tmp_path / "a.log", power=POWER[during(POWER, 0, 10)], body=BODY)
    words = ["training", "evaluate", log, "--bundle", two_buses, *flags]
    (tmp_path / "a.labels.csv").write_text("start_s,end_s\n13,16\n")
    assert "Found 0 of 1 attacks" in command(*words).stdout
    (tmp_path / "a.labels.csv").write_text("start_s,end_s\n130,160\n")
    assert "has an attack after the capture's" in the_error(command(*words))


def test_an_entry_for_a_bus_that_the_bundle_lacks_gets_a_warning(two_buses, tmp_path, caplog):
    (tmp_path / "quiet.toml").write_text('[[suppress]]\nchannel = "powre"\nwhy = "a typo"\n')
    entries_for_today(tmp_path / "quiet.toml", load_buses(two_buses))
    assert "line 1: the bundle has no bus powre" in caplog.text
