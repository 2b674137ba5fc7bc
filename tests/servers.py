"""A real broker and a real syslog server on loopback, and certificates for them."""

import getpass
import json
import os
import shutil
import socket
import subprocess
from pathlib import Path

import pytest
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from tests.support import eventually

LOOPBACK = "127.0.0.1"


def program(name):
    found = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")
    return found or (pytest.fail if os.environ.get("CI") else pytest.skip)(f"install {name}")


def free_port():
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return probe.getsockname()[1]


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0


def make_certificates(folder):
    """ca.pem, which signed server.pem and client.pem, and a stranger.pem. Each has its .key."""
    for name in ("ca", "stranger", "server", "client"):
        words = [program("openssl"), "req", "-x509", "-newkey", "ec", "-nodes", "-days", "2"]
        words += ["-pkeyopt", "ec_paramgen_curve:P-256", "-subj", f"/CN={name}"]
        words += ["-keyout", f"{name}.key", "-out", f"{name}.pem"]
        if name in ("server", "client"):
            words += ["-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
            words += ["-addext", f"subjectAltName=IP:{LOOPBACK}"]
        else:
            words += ["-addext", "keyUsage=keyCertSign,digitalSignature"]
        subprocess.run(words, cwd=folder, check=True, capture_output=True)
    return folder


class Server:
    process = None

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()


class Broker(Server):
    """`port` is the one under test. Everything that is published lands in `messages`."""

    def __init__(self, folder):
        self.folder, self.port, self.messages, self._client = folder, free_port(), [], None
        self._own_port, self._lines = free_port(), ["allow_anonymous true"]

    def start(self, *lines, topic="#"):
        self._lines = lines or self._lines
        config = [f"user {getpass.getuser()}", "per_listener_settings true", "log_dest none"]
        config += [f"listener {self._own_port} {LOOPBACK}", "allow_anonymous true"]
        config += [f"listener {self.port} {LOOPBACK}", *self._lines, ""]
        (self.folder / "mosquitto.conf").write_text("\n".join(config))
        self.process = subprocess.Popen(
            [program("mosquitto"), "-c", self.folder / "mosquitto.conf"]
        )
        eventually(lambda: listens(self._own_port))
        self._client = Client(CallbackAPIVersion.VERSION2)
        self._client.on_message = lambda _, __, m: self.messages.append((m.topic, m.payload))
        self._client.connect(LOOPBACK, self._own_port)
        self._client.loop_start()
        self.subscribe(topic)
        return self

    def subscribe(self, topic):
        subscribed = []
        self._client.on_subscribe = lambda *_: subscribed.append(True)
        self._client.subscribe(topic, qos=1)
        eventually(lambda: subscribed)

    def kill(self):
        if self._client:
            self._client.disconnect()
            self._client.loop_stop()
        super().kill()

    def records(self, kind):
        return [json.loads(text) for topic, text in self.messages if topic.endswith(f"/{kind}")]


class Rsyslog(Server):
    def __init__(self, folder):
        self.folder, self.port = folder, free_port()

    def start(self, scheme, certificates):
        module, files = "imudp" if scheme == "udp" else "imtcp", ""
        options = (
            ' StreamDriver.Name="gtls" StreamDriver.Mode="1" StreamDriver.AuthMode="x509/certvalid"'
        )
        for key, name in (("CA", "ca.pem"), ("Cert", "server.pem"), ("Key", "server.key")):
            files += f' DefaultNetstreamDriver{key}File="{certificates / name}"'
        fields = "%syslogseverity-text% %hostname% %app-name% %procid% %msgid% %msg%"
        (self.folder / "rsyslog.conf").write_text(
            f'global(maxMessageSize="16k"{files})\n'
            f'module(load="{module}"{options * (scheme == "tls")})\n'
            f'input(type="{module}" address="{LOOPBACK}" port="{self.port}" ruleset="own")\n'
            f'template(name="fields" type="string" string="{fields}\\n")\n'
            'ruleset(name="own") {\n'
            f'action(type="omfile" file="{self.folder}/got" template="fields") }}\n'
        )
        words = ["-n", "-f", self.folder / "rsyslog.conf", "-iNONE"]
        self.process = subprocess.Popen([program("rsyslogd"), *words])
        table = "/proc/net/udp" if scheme == "udp" else "/proc/net/tcp"
        eventually(lambda: f"0100007F:{self.port:04X} 00000000:0000" in Path(table).read_text())

    def lines(self):
        """The fields of each message, as rsyslog parsed them."""
        got = self.folder / "got"
        text = got.read_text() if got.exists() else ""
        return [line.split(" ", 5) for line in text.split("\n")[:-1]]
