"""MQTT, syslog, OCSF and Prometheus, against mosquitto, rsyslog, the schema and promtool."""

import json
import re
import signal
import subprocess
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import jsonschema
import pytest
from ocsf_json_schema import OcsfJsonSchemaEmbedded, get_ocsf_schema

from firmware_py.config.settings import Settings
from firmware_py.errors import PirdError
from firmware_py.runtime.reporter import Reporter
from firmware_py.sinks import health
from firmware_py.sinks import mqtt as mqtt_module
from firmware_py.sinks.metrics import HELP, Metrics
from firmware_py.sinks.mqtt import Mqtt
from firmware_py.sinks.outbox import Outbox
from firmware_py.sinks.records import OCSF_VERSION, Record
from firmware_py.sinks.syslog import message
from tests.live import play
from tests.peers import StrictBroker
from tests.servers import LOOPBACK, Broker, Rsyslog, make_certificates, program
from tests.support import ROOT, alerts, command, eventually, json_lines, notices, of_kind, scan
from tests.traffic import during, write_buses
from training.simulator import attack, attacked_drive, drive

ATTACKED = attack(drive(2, 30), "inject", 13)[0]
BRIEF = ATTACKED[during(ATTACKED, 10, 13.6)]
ODD = 'a"] \\\n<1>1 {x} é\x1b'  # a name from a DBC file
ALERT = {"event": "alert", "t": 1.0, "incident": 1, "can_id": "0x0C0", "reason": "rate"}
ALERT |= {"severity": "high", "evidence": ODD, "message": ODD}


def record(seq, event=ALERT):
    return Record(event, "car 1", "b0", "r0", seq, 1.7e9)


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    return make_certificates(tmp_path_factory.mktemp("pki"))


@pytest.fixture
def broker(tmp_path):
    broker = Broker(tmp_path)
    yield broker
    broker.kill()


@pytest.fixture
def mqtt(broker, tmp_path):
    """Opens the sink alone. Its notices are in `said`."""
    opened = []

    def begin(scheme="mqtt", port=broker.port, **more):
        settings = Settings(mqtt=f"{scheme}://{LOOPBACK}:{port}", **{"state": tmp_path, **more})
        said = {}
        opened.append(Mqtt(settings, record(0), said.__setitem__))
        return opened[-1], said

    yield begin
    for sink in opened:
        sink.close(0)


def over_tls(pki):
    files = [f"cafile {pki}/ca.pem", f"certfile {pki}/server.pem", f"keyfile {pki}/server.key"]
    return [*files, "require_certificate true", "use_identity_as_username true"]


def credentials(pki, ca="ca", own="client"):
    files = {"tls_ca": f"{ca}.pem", "tls_cert": f"{own}.pem", "tls_key": f"{own}.key"}
    return {key: pki / name for key, name in files.items()}


@pytest.mark.slow
def test_an_alert_outlives_an_outage_and_a_power_cut_and_a_will_follows(udp, broker, tmp_path):
    flags = ["--mqtt", f"mqtt://{LOOPBACK}:{broker.port}", "--state", tmp_path, "--vehicle", "v1"]
    gateway, bus = udp(*flags)
    play(bus, gateway.ready() and BRIEF)
    gateway.noticed("mqtt_down")
    (alert,) = eventually(lambda: of_kind(gateway.events, "alert"))
    eventually(lambda: b'"event":"alert"' in (tmp_path / "mqtt-outbox.sqlite").read_bytes())
    eventually(lambda: not (tmp_path / "mqtt-outbox.sqlite-journal").exists())
    gateway.popen.kill()
    broker.start()
    second, _ = udp(*flags)
    (got,) = eventually(lambda: broker.records("v1/alert"))
    assert got == got | {key: alert[key] for key in alert.keys() - {"crc"}}
    assert (got["key"], len(got["bundle"])) == (f"v1/{alert['run']}/{alert['seq']}", 12)
    second.popen.kill()
    eventually(lambda: [r["online"] for r in broker.records("online")] == [True, False])


def test_a_broker_that_hangs_and_is_killed_loses_nothing(mqtt, broker):
    broker.start()
    sink, said = mqtt()
    eventually(lambda: broker.records("online"))
    broker.process.send_signal(signal.SIGSTOP)
    for seq in range(1, 41):
        sink.put(record(seq), "alert")
    time.sleep(0.3)  # some are in flight
    broker.kill()
    eventually(lambda: "mqtt_down" in said)
    sink.close(time.monotonic() + 5)
    broker.start()
    mqtt()
    eventually(lambda: len(broker.records("alert")) >= 40)
    assert [r["key"] for r in broker.records("alert")] == [f"car 1/r0/{n}" for n in range(1, 41)]
    assert broker.records("car_1/alert")[0]["message"] == ODD


@pytest.mark.slow
def test_a_hanging_broker_does_not_hold_up_detection(udp, broker, tmp_path):
    broker.start().process.send_signal(signal.SIGSTOP)
    gateway, bus = udp("--mqtt", f"mqtt://{LOOPBACK}:{broker.port}", "--state", tmp_path)
    play(bus, gateway.ready() and BRIEF)
    assert eventually(lambda: alerts(gateway.events)) == [("0x0C0", "rate")]
    broker.process.send_signal(signal.SIGCONT)
    assert eventually(lambda: broker.records("alert"))[0]["can_id"] == "0x0C0"
    assert gateway.stop()[-1]["frames"] == len(BRIEF)


def test_tls_with_a_client_certificate(mqtt, broker, pki):
    broker.start(*over_tls(pki))
    sink, said = mqtt("mqtts", **credentials(pki), format="ocsf")
    sink.put(record(1), "alert")
    assert (eventually(lambda: broker.records("alert"))[0]["class_uid"], said) == (2004, {})


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ({"ca": "stranger"}, "verify failed"),
        ({"own": "stranger"}, ""),
        ({"own": "gone"}, "gone.pem"),
    ],
)
def test_a_wrong_certificate_is_a_notice_and_the_alert_waits(mqtt, broker, pki, files, words):
    broker.start(*over_tls(pki))
    sink, said = mqtt("mqtts", **credentials(pki, **files))
    sink.put(record(1), "alert")
    assert words in eventually(lambda: said.get("mqtt_down"))
    sink.close(time.monotonic() + 5)
    assert broker.messages == []
    mqtt("mqtts", **credentials(pki))
    assert eventually(lambda: broker.records("alert"))[0]["seq"] == 1


def test_a_password_is_read_from_its_file_and_shown_nowhere(udp, broker, tmp_path):
    words = [program("mosquitto_passwd"), "-b", "-c", tmp_path / "users", "car", "right-secret"]
    subprocess.run(words, check=True)
    broker.start(f"password_file {tmp_path}/users")
    (tmp_path / "password").write_text("wrong-secret\n")
    flags = ["--mqtt-user", "car", "--mqtt-password-file", tmp_path / "password"]
    gateway, _ = udp("--mqtt", f"mqtt://{LOOPBACK}:{broker.port}", "--state", tmp_path, *flags)
    gateway.noticed("mqtt_down")
    (tmp_path / "password").write_text("right-secret\n")
    eventually(lambda: broker.records("notice"))
    shown = Path(f"/proc/{gateway.popen.pid}/cmdline").read_bytes()
    assert notices(gateway.stop()) in (["mqtt_down"], ["mqtt_down", "mqtt_up"])
    assert b"secret" not in b"".join([shown, *gateway.lines, *(m[1] for m in broker.messages)])


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"mqtt": "mqtts://car:secret@host"}, "no credentials"),
        ({"mqtt": "http://host"}, "must be like"),
        ({"mqtt": "mqtt://host/a/#"}, "must be like"),
        ({"mqtt": "mqtt://host", "state": None}, "--state"),
        ({"syslog": "tcp://host:secret"}, "must be like"),
        ({"format": "cef"}, "json or ocsf"),
        ({"metrics": Path("metrics.txt")}, "prom"),
    ],
)
def test_a_wrong_setting_is_refused_without_repeating_a_secret(tmp_path, settings, words):
    with pytest.raises(PirdError, match=words) as error:
        Reporter(replace(Settings(state=tmp_path), **settings))
    assert "secret" not in str(error.value)


def test_a_full_outbox_keeps_alerts_before_notices_within_its_quota(tmp_path):
    outbox = Outbox(tmp_path / "outbox", 100_000)
    dropped = sum(outbox.add(2 * bool(n % 10), str(n), bytes(500)) for n in range(300))
    kept = [int(stored.topic) for stored in outbox.oldest(0, 300)]
    assert set(range(0, 300, 10)) < set(kept)
    assert 0 < dropped == 300 - len(kept)
    assert (tmp_path / "outbox").stat().st_size < 120_000


def test_a_damaged_outbox_is_put_aside(tmp_path):
    (tmp_path / "outbox").write_bytes(b"x" * 5000)
    assert Outbox(tmp_path / "outbox", 100_000).add(0, "topic", b"text") == 0
    assert (tmp_path / "outbox.damaged").stat().st_size == 5000


def test_an_outbox_that_is_damaged_further_in_holds_up_no_alert(mqtt, broker, tmp_path):
    Outbox(tmp_path / "mqtt-outbox.sqlite", 10**6).add(2, "old", b"text")
    with (tmp_path / "mqtt-outbox.sqlite").open("r+b") as file:
        file.seek(4096)
        file.write(b"\xff" * 4096)
    broker.start()
    mqtt()[0].put(record(1), "alert")
    assert eventually(lambda: broker.records("alert"))[0]["seq"] == 1
    assert (tmp_path / "mqtt-outbox.damaged").exists()


def test_records_that_the_broker_refuses_stay_and_hold_up_no_alert(mqtt, broker, tmp_path):
    (tmp_path / "acl").write_text("topic write pird/car_1/alert\ntopic write pird/car_1/online\n")
    broker.start("allow_anonymous true", f"acl_file {tmp_path}/acl")
    sink, said = mqtt()
    for seq in range(1, 21):
        sink.put(record(seq, {"event": "notice"}))
    sink.put(record(21), "alert")
    eventually(lambda: broker.records("alert"))
    sink.close(time.monotonic() + 5)
    assert (list(said), "car_1/notice" in said["mqtt_refused"]) == (["mqtt_refused"], True)
    assert len(Outbox(tmp_path / "mqtt-outbox.sqlite", 10**6).oldest(0, 99)) == 20


def test_the_brokers_receive_maximum_is_honoured(mqtt):
    with closing(StrictBroker(receive_maximum=3)) as strict:
        sink, said = mqtt(port=strict.port)
        for seq in range(1, 31):
            sink.put(record(seq), "alert")
        eventually(lambda: len(strict.payloads) == 30)
    assert (1 < strict.most_in_flight <= 3, strict.offered, said) == (True, [5], {})


def test_a_record_too_large_for_the_broker_holds_up_no_other(mqtt, broker):
    broker.start("allow_anonymous true", "max_packet_size 1000")
    sink, said = mqtt()
    sink.put(record(1, ALERT | {"evidence": "x" * 1000}), "alert")
    sink.put(record(2), "alert")
    assert [own["seq"] for own in eventually(lambda: broker.records("alert"))] == [2]
    assert (list(said), "1000 bytes" in said["mqtt_refused"]) == (["mqtt_refused"], True)


@pytest.mark.parametrize(("version", "offered"), [("auto", [5, 5, 4]), ("3.1.1", [4])])
def test_a_broker_that_hangs_up_at_version_5_gets_the_older_one(mqtt, version, offered):
    with closing(StrictBroker(versions=[4])) as old:
        sink, said = mqtt(port=old.port, mqtt_version=version)
        sink.put(record(1), "alert")
        assert json.loads(eventually(lambda: old.payloads)[0])["seq"] == 1
    assert (old.offered, list(said)) == (offered, ["mqtt_fallback"] * (version == "auto"))


@pytest.mark.parametrize(("version", "offered"), [("auto", [5, 5, 4, 5]), ("5", [5, 5])])
def test_a_broker_that_hung_up_at_everything_gets_version_5_again(mqtt, version, offered):
    with closing(StrictBroker(versions=[])) as restarting:
        _, said = mqtt(port=restarting.port, mqtt_version=version)
        assert "mqtt_version" in eventually(lambda: said.get("mqtt_down"))
        eventually(lambda: len(restarting.offered) >= len(offered))
    assert restarting.offered[: len(offered)] == offered


def test_a_broker_that_once_took_version_5_never_gets_the_older_one(mqtt):
    with closing(StrictBroker()) as strict:
        sink, _ = mqtt(port=strict.port)
        sink.put(record(1), "alert")
        eventually(lambda: strict.payloads)
        strict.versions = [4]
        eventually(lambda: len(strict.offered) > 2)
    assert set(strict.offered) == {5}


def test_a_refused_login_is_told_though_the_broker_was_down_already(mqtt, broker):
    _, said = mqtt()
    assert "refused" in eventually(lambda: said.pop("mqtt_down", None))
    broker.start("allow_anonymous false")
    assert "Not authorized" in eventually(lambda: said.pop("mqtt_down", None))


def test_a_topic_without_a_subscriber_is_told_of_once(mqtt, broker, monkeypatch):
    monkeypatch.setattr(health, "HOLD_S", 0)
    broker.start(topic="pird/+/notice")
    sink, said = mqtt()
    sink.put(record(1, {"event": "notice"}))
    sink.put(record(2), "alert")
    assert "subscribed to pird/car_1/alert" in eventually(lambda: said.pop("mqtt_unheard", None))
    sink.put(record(3), "alert")
    sink.put(record(4, {"event": "notice"}))
    eventually(lambda: len(broker.records("notice")) == 2)
    broker.subscribe("pird/+/alert")
    sink.put(record(5), "alert")
    assert list(eventually(lambda: said)) == ["mqtt_heard"]


def test_records_in_memory_go_to_the_disk_when_it_recovers(mqtt, broker, tmp_path, monkeypatch):
    monkeypatch.setattr(health, "HOLD_S", 0)
    monkeypatch.setattr(mqtt_module, "DISK_RETRY_S", 0)
    (state := tmp_path / "state").touch()  # so it can be no folder
    sink, said = mqtt(state=state)
    for seq in range(1, 101):
        sink.put(record(seq), "alert")
    eventually(lambda: "outbox_down" in said and not any(sink._queues))
    state.unlink()
    eventually(lambda: "outbox_up" in said)  # with no further record to prompt it
    kept = Outbox(state / "mqtt-outbox.sqlite", 10**6).oldest(0, 999)
    assert [json.loads(stored.payload)["seq"] for stored in kept] == list(range(1, 101))


@pytest.mark.parametrize("scheme", ["udp", "tcp", "tls"])
def test_rsyslog_parses_every_field_also_after_a_restart(scheme, pki, tmp_path, request):
    server = Rsyslog(tmp_path)
    request.addfinalizer(server.kill)
    url = f"{scheme}://{LOOPBACK}:{server.port}"
    reporter = Reporter(Settings(syslog=url, vehicle="car 1", **credentials(pki)), "b0")
    for count in (1, 2):
        server.start(scheme, pki)
        reporter.send([ALERT])
        eventually(lambda count=count: len(server.lines()) == count)
        server.kill()
    reporter.close()
    *header, text = server.lines()[1]
    sent = json.loads(text)
    assert header == ["crit", "car_1", "pird", sent["run"], "alert"]
    assert (sent["message"], sent["vehicle"], sent["bundle"], sent["seq"]) == (
        ODD,
        "car 1",
        "b0",
        2,
    )


def test_every_finding_is_valid_ocsf(profile):
    schema = OcsfJsonSchemaEmbedded(get_ocsf_schema(version=OCSF_VERSION))
    validator = jsonschema.Draft202012Validator(schema.get_class_schema("detection_finding", []))
    events = [*scan(profile, attacked_drive()[0])[:-1], ALERT, ALERT | {"event": "escalate"}]
    findings = [json.loads(record(n, event).encode("ocsf")) for n, event in enumerate(events)]
    for finding in findings:
        validator.validate(finding)
    assert not validator.is_valid(findings[0] | {"can_id": "0x0C0"})
    first = [f for f in findings if f["finding_info"]["uid"].endswith("/incident-1")]
    assert {finding["activity_id"] for finding in first} == {1, 2, 3}


def test_an_anomaly_reaches_the_broker_and_syslog_below_every_alert(mqtt, broker):
    anomaly = record(1, ALERT | {"event": "anomaly"})
    broker.start()
    mqtt()[0].put(anomaly, "anomaly")
    assert eventually(lambda: broker.records("car_1/anomaly"))[0]["incident"] == 1
    mildest = record(2, ALERT | {"severity": "low", "promoted": True})
    low, high = (json.loads(own.encode("ocsf")) for own in (anomaly, mildest))
    assert low["severity_id"] < high["severity_id"]
    assert low["confidence_id"] < high["confidence_id"]
    assert (low["activity_id"], high["activity_id"]) == (1, 2)
    assert [message(own, "json")[:5] for own in (anomaly, mildest)] == [b"<133>", b"<132>"]


def test_promtool_takes_the_metrics(udp, tmp_path):
    path = tmp_path / "pird.prom"
    gateway, bus = udp("--metrics", path, "--vehicle", ODD)
    bus.send(gateway.ready() and BRIEF[:50])
    eventually(lambda: path.exists() and 'channel="can0"} 50\n' in path.read_text())
    words = [program("promtool"), "check", "metrics"]
    done = subprocess.run(words, input=path.read_bytes(), capture_output=True)
    assert (done.returncode, done.stdout + done.stderr) == (0, b"")


def test_counters_have_reason_and_severity_and_the_released_ones_stay(tmp_path):
    status = {"event": "status", "t": 1.0, "frames": 9, "dropped": 0, "error_frames": 0}
    status |= {"alerts": 2, "open_incidents": 0, "lag_ms": 0, "bus": "up", "fits": True}
    sink = Metrics(tmp_path / "a.prom", "can0", print)
    for event in (ALERT, ALERT, ALERT | {"event": "anomaly"}, status | {"suppressed_by": {}}):
        sink.put(record(1, event), event["event"])
    sink.close(time.monotonic() + 10)
    values = dict(line.rsplit(" ", 1) for line in (tmp_path / "a.prom").read_text().splitlines())
    own = 'vehicle="car 1",channel="can0"'
    assert values[f"pird_alerts_total{{{own}}}"] == "2"
    assert [
        values[f'pird_{name}_by_reason_total{{{own},reason="{reason}",severity="high"}}']
        for name, reason in (("alerts", "rate"), ("anomalies", "rate"), ("alerts", "flood"))
    ] == ["2", "1", "0"]


def test_the_alerting_rules_fire_when_they_should_and_name_only_our_metrics():
    rules, cases = ROOT / "docs/prometheus/pird.rules.yml", ROOT / "tests/fixtures/rules.test.yml"
    done = subprocess.run([program("promtool"), "test", "rules", cases], capture_output=True)
    assert (done.returncode, b"SUCCESS" in done.stdout) == (0, True), done.stderr.decode()
    assert set(re.findall(r"\bpird_(\w+)", rules.read_text())) <= set(HELP)
    tried = set(re.findall(r"alertname: (\w+)", cases.read_text()))
    assert tried == set(re.findall(r"alert: (\w+)", rules.read_text()))


def test_scan_writes_findings_that_pass_the_schema_and_are_the_same_again(bundle, tmp_path):
    log = write_buses(tmp_path / "a.log", can0=ATTACKED[during(ATTACKED, 9, 22)])
    words = "firmware_py", "scan", "--bundle", bundle, "--format", "ocsf", "--vehicle", "van", log
    found = json_lines((done := command(*words)).stdout)
    schemas = OcsfJsonSchemaEmbedded(get_ocsf_schema(version=OCSF_VERSION))
    for finding in found:
        jsonschema.validate(finding, schemas.get_class_schema("detection_finding", profiles=[]))
    opened, closed = (f for f in found if f["unmapped"]["event"] in ("alert", "clear"))
    assert opened["finding_info"]["uid"] == closed["finding_info"]["uid"]
    assert (opened["resources"][0]["name"], closed["activity_id"]) == ("van", 3)
    assert command(*words).stdout == done.stdout
