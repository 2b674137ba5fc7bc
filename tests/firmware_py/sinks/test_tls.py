"""Certificates under the strict verification of Python 3.13, which is switched on here."""

import re
import ssl
import subprocess

import pytest

from firmware_py.config.settings import Settings
from firmware_py.runtime import diagnosis
from firmware_py.sinks import tls
from firmware_py.sinks.mqtt import Mqtt
from firmware_py.sinks.records import Record
from tests.servers import LOOPBACK, Broker, program
from tests.support import ROOT, eventually

# The steps of mosquitto-tls(7), with the answers to their questions.
MOSQUITTOS_RECIPE = """
openssl req -new -x509 -days 2 -extensions v3_ca -keyout ca.key -out ca.pem -nodes -subj /CN=old
for name in localhost van-7; do
    openssl req -new -newkey rsa:2048 -nodes -keyout $name.key -out csr -subj /CN=$name
    openssl x509 -req -in csr -CA ca.pem -CAkey ca.key -CAcreateserial -out $name.pem -days 2
done
"""


def manuals_commands(number):
    section = (ROOT / "docs/fleet.md").read_text().split("### Certificates")[1].split("\n#")[0]
    blocks = re.findall(r"(?:^    .*\n)+", section, re.MULTILINE)
    return blocks[number].replace("broker.example.com", "localhost")


@pytest.fixture
def connect(tmp_path, monkeypatch):
    """Runs a recipe. Returns the doctor's finding, and what became of an alert."""
    usual, broker, sinks = ssl.create_default_context, Broker(tmp_path), []
    program("openssl")

    def strict(**options):
        context = usual(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    def connect(script, host="localhost"):
        subprocess.run(["sh", "-ec", script], cwd=tmp_path, check=True, capture_output=True)
        files = {"cafile": "ca.pem", "certfile": "localhost.pem", "keyfile": "localhost.key"}
        lines = [f"{key} {tmp_path / name}" for key, name in files.items()]
        broker.start(*lines, "require_certificate true", "use_identity_as_username true")
        own = {"tls_ca": "ca.pem", "tls_cert": "van-7.pem", "tls_key": "van-7.key"}
        own = {key: tmp_path / name for key, name in own.items()}
        settings, said = Settings(mqtt=f"mqtts://{host}:{broker.port}", state=tmp_path, **own), []
        alert = Record({"event": "alert"}, "van-7", "b0", "r0", 1, 1.7e9)
        sinks.append(Mqtt(settings, alert, lambda _, detail: said.append(detail)))
        sinks[0].put(alert, "alert")
        (finding,) = diagnosis._outputs(settings)
        return finding, eventually(lambda: said or broker.records("alert"))[0]

    monkeypatch.setattr(tls.ssl, "create_default_context", strict)
    yield connect
    for sink in sinks:
        sink.close(0)
    broker.kill()


def test_a_ca_without_key_usage_is_refused_with_the_cause_and_the_remedy(connect):
    finding, notice = connect(MOSQUITTOS_RECIPE)
    assert not finding.ok
    for text in (finding.text, notice):
        assert re.search("key usage extension; Python 3.13.*keyCertSign.*fleet.md$", text)


def test_the_manuals_recipe_works(connect):
    finding, record = connect(manuals_commands(0))
    assert (finding.ok, record["seq"]) == (True, 1)


def test_the_manuals_remedy_keeps_the_certificates_of_an_old_ca(connect):
    finding, record = connect(MOSQUITTOS_RECIPE + manuals_commands(1))
    assert (finding.ok, record["seq"]) == (True, 1)


def test_another_address_than_the_certificates_is_named(connect):
    assert "subjectAltName" in connect(manuals_commands(0), LOOPBACK)[1]
