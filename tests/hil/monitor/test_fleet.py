"""`monitor` on a fleet: from a real broker, from pulled journals, and on records out of order."""

import json
import os
import pty
import subprocess
import time
from contextlib import closing

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from paho.mqtt import publish

from firmware_py import __version__
from firmware_py.cli.display import show
from firmware_py.config.settings import Settings
from firmware_py.errors import PirdError
from firmware_py.events import Encoder
from firmware_py.sinks.records import Record
from hil.bench import fleet as benchmark
from hil.monitor import broker as broker_module
from hil.monitor import overview
from hil.monitor.broker import Subscriber
from hil.monitor.fleet import DAY_S, Fleet
from hil.monitor.records import Repeats, gateways_in, read_gateways, unwrap
from hil.rig.processes import child_environment, python
from tests.live import play
from tests.servers import LOOPBACK, Broker, free_port, make_certificates, program
from tests.support import command, eventually, json_lines, the_error
from tests.traffic import during
from training.simulator import attack, drive

NOW = 1.8e9


def said(kind, seq, vehicle="van", run="a", ago_s=0.0, **more):
    fields = {"event": kind, "seq": seq, "vehicle": vehicle, "run": run, "time": NOW - ago_s}
    return {"bundle": "b1", "incident": 1, "can_id": "0x0C0", "reason": "rate", **fields, **more}


def presence(online, run="a", **more):
    return {"event": "online", "online": online, "vehicle": "van", "run": run, **more}


def after(*events, later_s=0, live=True):
    fleet = Fleet()
    for event in events:
        fleet.take(event, NOW, live)
    return fleet.snapshot(NOW + later_s)


def row(*events, **options):
    return after(*events, **options)["vehicles"][0]


@pytest.mark.parametrize(
    ("events", "later_s", "state"),
    [
        ([presence(True), said("status", 1)], 170, "online"),
        ([presence(True), said("status", 1)], 190, "silent"),
        ([presence(True), presence(False)], 0, "lost"),
        ([said("summary", 9), presence(False, stopped=True)], 600, "stopped"),
        ([said("summary", 9), presence(False)], 0, "stopped"),  # from an earlier release
        ([presence(False, stopped=True, time=NOW)], DAY_S + 1, "silent"),
        ([presence(True), presence(True, "b"), presence(False)], 0, "online"),  # a late will
        ([presence(True, stored=True), said("status", 1, ago_s=900, stored=True)], 0, "silent"),
        ([presence(False, stored=True), said("status", 1, stored=True)], 0, "lost"),
        ([presence(False, "b", stored=True), said("status", 1, stored=True)], 0, "lost"),
        ([said("status", 1, stored=True), presence(False, "b", stored=True)], 0, "lost"),
    ],
)
def test_a_gateways_state(events, later_s, state):
    assert row(*events, later_s=later_s)["state"] == state


def test_open_incidents_follow_the_heartbeat_and_what_came_after_it():
    status = said("status", 5, open=[{"incident": 2, "grade": "anomaly"}], open_incidents=3)
    assert row(status, said("alert", 3))["open_incidents"] == 3  # older than the heartbeat
    promoted = row(status, said("alert", 6, incident=2), said("clear", 7, incident=9))
    assert (promoted["open_incidents"], promoted["open"][0]["grade"]) == (2, "alert")
    backlog = row(presence(True, "b"), said("alert", 3, ago_s=3600))
    assert (backlog["open_incidents"], backlog["alerts"], backlog["state"]) == (0, 1, "online")


def test_counts_leave_after_a_day_and_a_wrong_clock_hides_no_alert():
    ages_s = 60, DAY_S - 900, DAY_S + 900, NOW - 5, -1e8
    alerts = [said("alert", seq, ago_s=ago_s) for seq, ago_s in enumerate(ages_s)]
    later_s = 0, 1800, DAY_S + 600
    assert [row(*alerts, later_s=s, live=False)["alerts"] for s in later_s] == [4, 3, 0]
    assert [row(*alerts, later_s=s)["alerts"] for s in later_s] == [5, 5, 0]


def test_a_monitor_that_comes_late_has_the_runs_counts_and_a_goodbye_closes_all():
    kept = {"alerts": 2, "uptime_s": 600, "open": [{"incident": 2}], "stored": True}
    late = row(said("status", 5, **kept), said("alert", 6, incident=3))
    assert (late["alerts"], late["open_incidents"]) == (3, 2)
    assert row(said("status", 5, **kept | {"uptime_s": 2 * DAY_S}))["alerts"] == 0
    both = said("status", 5, **kept), presence(False, stopped=True, stored=True)
    assert [row(*order)["open_incidents"] for order in (both, both[::-1])] == [0, 0]


def test_what_a_broker_kept_of_an_earlier_run_does_not_replace_a_journals_later_one():
    fleet = Fleet()
    for event in (
        said("status", 1, run="b"),
        said("notice", 4, ago_s=99),
        said("alert", 2, run="b"),
    ):
        fleet.take(event, NOW)
    for event in (presence(True, stored=True), presence(False, stored=True)):
        fleet.take(event, NOW, live=True)
    fleet.take(said("status", 7, run="older", ago_s=900, stored=True), NOW, live=True)
    (own,) = fleet.snapshot(NOW)["vehicles"]
    assert (own["open_incidents"], own["state"], own["shares_name"]) == (1, "unknown", False)


def test_two_pulled_boards_with_one_name_get_a_row_each(tmp_path):
    for folder in ("one", "two"):
        (journal := tmp_path / folder / "journal").mkdir(parents=True)
        (journal / "status.json").write_text(json.dumps(said("status", 1, "raspberrypi", folder)))
    names = [event["vehicle"] for event in read_gateways(gateways_in([tmp_path]))]
    assert names == ["raspberrypi", "raspberrypi in two"]


def test_two_gateways_under_one_name_and_a_bundle_that_does_not_fit_are_shown():
    twice = after(said("status", 1), said("status", 1, run="b"), said("status", 2, fits=False))
    assert "online, NAME USED TWICE" in (text := "\n".join(overview.lines(twice, False)))
    assert " NO " in text
    assert not row(said("status", 1), said("status", 1, run="b"))["shares_name"]


def test_an_anomaly_on_many_vehicles_of_a_bundle_is_a_gap_and_on_one_worth_a_look():
    vans = [said("status", 1, f"van-{n}") for n in range(10)]
    shared = [said("anomaly", 2, f"van-{n}") for n in range(3)]
    alone = [said("anomaly", seq, "van-9", can_id="0x123") for seq in (2, 3)]
    fleet = after(*vans, *shared, *alone, said("anomaly", 1, "truck", bundle="b2"))
    assert [(g["verdict"], g["vehicles"], g["of_vehicles"]) for g in fleet["anomalies"]] == [
        ("training_gap", ["van-0", "van-1", "van-2"], 10),
        ("worth_a_look", ["van-9"], 10),
        ("worth_a_look", ["truck"], 1),
    ]


def test_a_terminal_keeps_the_urgent_rows():
    vans = [said("status", 1, f"van-{n}") for n in range(100)]
    lines = overview.lines(after(*vans, said("alert", 2, "van-77")), True, 20)
    assert len(lines) <= 20 and lines[3].startswith("\x1b[1;31mvan-77") and "more" in lines[-1]


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from(["incident", "fits", "grade"]), inner)
    ),
    max_leaves=4,
)
KEYS = "seq run time t open open_incidents buses fits bus bundle can_id channel incident online "
KEYS += "uptime_s alerts stored"
KINDS = st.sampled_from(["alert", "anomaly", "clear", "status", "summary", "notice", "online"])


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.lists(st.tuples(KINDS, st.dictionaries(st.sampled_from(KEYS.split()), VALUES)), max_size=6)
)
def test_no_record_breaks_the_table_or_reaches_the_terminal_raw(records):
    events = [said(kind, 1, "\x1b[2J") | fields for kind, fields in records]
    fresh = [event for event in events if not Repeats().is_repeat(event)]
    lines = [*overview.lines(fleet := after(*fresh), False), *(show(e, False) for e in events)]
    assert "\x1b" not in "".join(lines) and json.dumps(fleet, allow_nan=False)


def test_the_benchmark_runs():
    assert min(benchmark.measure(5000)) > 0


@pytest.fixture
def broker(tmp_path):
    broker = Broker(tmp_path)
    yield broker
    broker.kill()


def send(broker, seq, form="json", topic="pird/van/alert", **more):
    event = {"event": "alert", "t": 1.0, "incident": seq, "can_id": "0x0C0", "reason": "rate"}
    payload = Record(event, "van", "b1", "r", seq, NOW, iface="can0").encode(form)
    publish.single(topic, payload, 1, hostname=LOOPBACK, port=broker._own_port, **more)


def test_a_record_that_comes_twice_shows_once_and_none_under_anothers_name(broker):
    url = f"mqtt://{LOOPBACK}:{broker.start().port}"
    options = {"env": child_environment(), "text": True}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(python("hil", "monitor", "--mqtt", url), **options, **pipes) as monitor:
        try:
            assert monitor.stderr.readline().startswith("Listening on")
            for seq, form in ((1, "json"), (1, "json"), (1, "ocsf"), (2, "ocsf")):
                send(broker, seq, form)
            send(broker, 3, topic="pird/thief/alert")
            first, second, remark = (monitor.stdout.readline() for _ in range(3))
        finally:
            monitor.kill()
    assert "ALERT   van [can0] #1 0x0C0 rate" in first and "van [can0] #2" in second
    assert "not that vehicle's record in pird/thief/alert" in remark


def heard(subscriber, count):
    items = []
    eventually(lambda: items.extend(subscriber.read()) or len(items) >= count)
    return items


@pytest.mark.parametrize("version", ["5", "3.1.1"])
def test_a_session_gets_what_came_while_it_was_away(broker, version):
    chosen = Settings(mqtt=f"mqtt://{LOOPBACK}:{broker.start().port}", mqtt_version=version)
    Subscriber(chosen, "soc").close()
    send(broker, 7)
    with closing(Subscriber(chosen, "soc")) as subscriber:
        assert [(item["seq"], item["stored"]) for item in heard(subscriber, 1)] == [(7, True)]
        assert subscriber.read() == []
        send(broker, 8)
        assert "stored" not in heard(subscriber, 1)[0]


def test_it_takes_the_gateways_tls_and_login_and_outlasts_the_broker(broker, tmp_path, monkeypatch):
    monkeypatch.setattr(broker_module, "RETRY_S", 0.1)
    pki, users = make_certificates(tmp_path), tmp_path / "users"
    subprocess.run([program("mosquitto_passwd"), "-c", "-b", users, "soc", "secret"], check=True)
    files = [f"cafile {pki}/ca.pem", f"certfile {pki}/server.pem", f"keyfile {pki}/server.key"]
    broker.start(*files, "require_certificate true", f"password_file {users}")
    chosen = {"mqtt": f"mqtts://{LOOPBACK}:{broker.port}", "tls_ca": pki / "ca.pem"}
    chosen |= {"tls_cert": pki / "client.pem", "tls_key": pki / "client.key", "mqtt_user": "soc"}
    chosen = Settings(**chosen, mqtt_password_file=tmp_path / "password")
    chosen.mqtt_password_file.write_text("wrong\n")
    with pytest.raises(PirdError, match="check the login"):
        Subscriber(chosen)
    chosen.mqtt_password_file.write_text("secret\n")
    with closing(Subscriber(chosen)) as subscriber:
        broker.kill()
        assert heard(subscriber, 1)[0].startswith("lost mqtts://")
        broker.start()
        assert heard(subscriber, 1)[0].startswith("subscribed at")
        send(broker, 4)
        assert heard(subscriber, 1)[0]["seq"] == 4


def test_no_broker_and_the_wrong_flags_are_clear_errors():
    gone = command("hil", "monitor", "--mqtt", f"mqtt://{LOOPBACK}:{free_port()}")
    assert "cannot subscribe at" in the_error(gone)
    assert "--table is for" in the_error(command("hil", "monitor", "--serial", "x", "--table"))


@pytest.mark.parametrize("payload", [b"", b"[]", b"\xff", b'{"event":"alert"}', b"[" * 9999])
def test_what_is_no_record_is_none(payload):
    assert unwrap(payload) is None


def test_an_earlier_releases_journal_is_named_by_its_folder(tmp_path):
    (journal := tmp_path / "van-3/journal").mkdir(parents=True)
    alert = {"event": "alert", "t": time.time(), "incident": 1, "can_id": "0x0C0", "bundle": "b1"}
    (journal / "events-000001.jsonl").write_bytes(Encoder("r").line(alert) * 2)
    (fleet,) = json_lines(command("hil", "monitor", "--table", "--json", tmp_path).stdout)
    (own,) = fleet["vehicles"]
    keys = "vehicle", "online", "bundle", "alerts", "open_incidents"
    assert [own[key] for key in keys] == ["van-3", None, "b1", 1, 1]


@pytest.mark.slow
def test_of_three_gateways_the_attacked_and_the_killed_one_show(broker, udp, start, tmp_path):
    url = f"mqtt://{LOOPBACK}:{broker.start().port}"
    monitor = start(python("hil", "monitor", "--mqtt", url, "--table", "--json", "--every", 0.2))
    eventually(lambda: monitor.events)

    def gateway(name, form):
        state = tmp_path / "pulled" / f"host-{name}"
        flags = "--state", state, "--journal", state / "journal", "--format", form
        return udp("--mqtt", url, "--vehicle", name, *flags)

    (attacked, bus), (killed, _), (calm, _) = map(gateway, "abc", ("ocsf", "json", "json"))
    for own in (attacked, killed, calm):
        own.ready()
    frames = attack(drive(2, 30), "inject", 13)[0]
    play(bus, frames[during(frames, 9, 14)])
    killed.popen.kill()

    def summary(fleet):
        return [(own["vehicle"], own["state"], own["alerts"] > 0) for own in fleet["vehicles"]]

    expected = [("a", "online", True), ("b", "lost", False), ("c", "online", False)]
    eventually(lambda: summary(monitor.events[-1]) == expected)
    eventually(lambda: monitor.events[-1]["vehicles"][0]["fits"])
    assert {own["release"] for own in monitor.events[-1]["vehicles"]} == {__version__}

    ours, theirs = pty.openpty()  # a monitor that comes later, on a terminal
    words = python("hil", "monitor", "--mqtt", url, "--table", "--seconds", 1)
    subprocess.run(words, stdout=theirs, env=child_environment(), check=True)
    page = os.read(ours, 1 << 16).decode()
    assert "\x1b[H" in page and "1 lost, 2 online" in page and "\x1b[1;33mb " in page

    attacked.stop()
    (pulled,) = json_lines(
        command("hil", "monitor", "--table", "--json", tmp_path / "pulled").stdout
    )
    assert summary(pulled) == [
        ("a", "stopped", True),
        ("b", "unknown", False),
        ("c", "unknown", False),
    ]
    assert {own["bundle"] for own in pulled["vehicles"]} == {
        monitor.events[-1]["vehicles"][0]["bundle"]
    }
