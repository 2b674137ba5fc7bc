"""A kit's flags for the back ends. Credentials stay on the board, so one kit suits a fleet."""

from __future__ import annotations

import argparse

from deploy.board.unit import METRICS
from firmware_py import cli
from firmware_py.config.settings import MQTT_VERSIONS, Settings
from firmware_py.errors import PirdError
from firmware_py.sinks.endpoint import Endpoint
from firmware_py.sinks.records import FORMATS

ON_THE_BOARD = ("mqtt_password_file", "tls_ca", "tls_cert", "tls_key")
TEXTS = ("vehicle", "mqtt", "mqtt_user", "mqtt_version", "syslog", "format", *ON_THE_BOARD)
FLAGS = (*TEXTS, "metrics", "anomalies_as_alerts")


def add_flags(parser: cli.Parser) -> None:
    add = parser.add_argument_group("its back ends").add_argument
    add("--mqtt", metavar="URL", help="mqtt:// or mqtts://HOST[:PORT][/TOPIC]")
    add("--mqtt-user", metavar="NAME")
    add("--mqtt-version", choices=MQTT_VERSIONS, help=f"(default: {Settings.mqtt_version})")
    add("--syslog", metavar="URL", help="udp://, tcp:// or tls://HOST[:PORT]")
    for name in ON_THE_BOARD:
        add(f"--{name.replace('_', '-')}", metavar="PATH", help="a file on the board")
    add("--format", choices=FORMATS, help=f"(default: {Settings.format})")
    add("--vehicle", metavar="NAME", help="(default: each board's host name)")
    add("--metrics", action="store_true", help=f"keep Prometheus metrics in {METRICS}")
    cli.add_anomalies_as_alerts(parser)


def settings_of(args: argparse.Namespace) -> dict[str, object]:
    values = {name: text for name in TEXTS if (text := getattr(args, name, None))}
    for name, text in values.items():
        flag = "--" + name.replace("_", "-")
        if not text.isprintable():
            raise PirdError(f"{flag} holds a control character; take it out")
        if name in ON_THE_BOARD and not text.startswith("/"):
            raise PirdError(f"{flag} is a file on the board; give a path like /etc/pird/NAME")
        if name in ("mqtt", "syslog"):
            Endpoint.of(name, text, Settings(tls_cert=args.tls_cert, tls_key=args.tls_key))
    switches = {"metrics": METRICS, "anomalies_as_alerts": True}
    return {**values, **{name: on for name, on in switches.items() if getattr(args, name, None)}}
