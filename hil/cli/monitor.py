"""Show the events or the state of gateways: from a serial line, an MQTT broker or journals."""

from __future__ import annotations

import argparse
import json
import math
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from firmware_py import cli
from firmware_py.config import settings
from firmware_py.config.settings import Settings
from firmware_py.errors import PirdError
from firmware_py.events import Event

if TYPE_CHECKING:
    from hil.monitor.broker import Subscriber

BROKER_SETTINGS = (
    *("mqtt", "mqtt_user", "mqtt_password_file", "mqtt_version", "tls_ca", "tls_cert", "tls_key"),
)
# A program may have made its arguments itself, without the flags that are newer than it.
DEFAULTS: dict[str, object] = {
    "journal": [],
    "hours": 24,
    **dict.fromkeys(("config", "session", "table", "every", "seconds", *BROKER_SETTINGS)),
}


class _View(Protocol):
    def take(self, item: Event | str, live: bool) -> None: ...
    def update(self) -> None: ...
    def close(self) -> None: ...


def add_serial(parser: cli.Parser, about: str, required: bool) -> None:
    parser.add_argument("--serial", required=required, metavar="PORT", help=about)
    parser.add_argument(
        "--baud",
        type=cli.integer(1200, 12_000_000),
        default=Settings.baud,
        metavar="N",
        help="its speed (default: %(default)s)",
    )


def configure(parser: cli.Parser) -> None:
    add = parser.add_argument
    add("journal", type=Path, nargs="*", metavar="JOURNAL", help="files, or what `pull` fetched")
    add_serial(parser, "the gateway's serial line", required=False)
    settings.add_flags(parser, *BROKER_SETTINGS)
    add("--session", metavar="NAME", help="under which the broker keeps records between two runs")
    add("--json", action="store_true", help="print JSON, one object a line")
    add("--table", action="store_true", help="in place of events, show a row for each vehicle")
    add("--hours", type=cli.integer(1, 100_000), default=24, metavar="N", help="it counts (24)")
    add("--every", type=cli.positive, metavar="S", help="between tables (a terminal 1, a pipe 60)")
    add("--seconds", type=cli.positive, metavar="S", help="stop after this long")


def execute(args: argparse.Namespace) -> int:
    args = argparse.Namespace(**{**DEFAULTS, **vars(args)})
    given = {name: getattr(args, name) for name in ("config", *BROKER_SETTINGS)}
    chosen = settings.from_arguments(argparse.Namespace(**given))
    if bool(args.journal or chosen.mqtt) == bool(args.serial):
        raise PirdError("give either --serial PORT, or --mqtt URL, or a journal's files or folder")
    if args.serial and args.table:
        raise PirdError("--table is for --mqtt or journals; leave it out for a serial line")
    with ExitStack() as stack:
        broker = None
        if chosen.mqtt:
            from hil.monitor.broker import Subscriber

            broker = stack.enter_context(closing(Subscriber(chosen, args.session)))
        _show(args, broker)
    return 0


def _show(args: argparse.Namespace, broker: Subscriber | None) -> None:
    from hil.monitor.records import Repeats

    view: _View = _Lines(args.json)
    if args.table:
        from hil.monitor.screen import Screen

        view = Screen(3600 * args.hours, args.json, args.every, broker, bool(args.journal))
    repeats = Repeats()

    def take(item: Event | str, live: bool) -> None:
        if isinstance(item, str) or not repeats.is_repeat(item):
            view.take(item, live)

    for item in _recorded(args.journal, bool(args.table or broker)):
        take(item, False)
    try:
        for items in _live(args, broker):
            for item in items:
                take(item, True)
            view.update()
    except KeyboardInterrupt:
        view.close()
        raise
    view.close()


def _recorded(paths: list[Path], by_vehicle: bool) -> Iterator[Event | str]:
    """One gateway's journal alone is shown as it was written."""
    from firmware_py.logs.journal import read_journals
    from hil.monitor.records import gateways_in, read_gateways

    gateways = gateways_in(paths)
    if by_vehicle or sum(map(Path.is_dir, gateways)) > 1:
        yield from read_gateways(gateways)
    elif gateways:
        yield from read_journals(gateways)


def _live(args: argparse.Namespace, broker: Subscriber | None) -> Iterator[list[Event | str]]:
    from hil.monitor.link import Link

    if not (source := Link(args.serial, args.baud) if args.serial else broker):
        return
    name = f"{broker.endpoint}/{broker.topic}" if broker else args.serial
    print(f"Listening on {cli.printable(str(name))}; stop with Ctrl-C.", file=sys.stderr)
    until_s = time.monotonic() + (args.seconds or math.inf)
    while time.monotonic() < until_s:
        yield list(source.read())


class _Lines:
    def __init__(self, as_json: bool) -> None:
        self._as_json = as_json

    def take(self, item: Event | str, live: bool) -> None:
        from firmware_py.cli.display import recorded_time, show, wants_colour

        if self._as_json and not isinstance(item, str):
            print(json.dumps(item, separators=(",", ":")), flush=True)
            return
        stream, when = sys.stderr if self._as_json else sys.stdout, None if live else "--"
        if not isinstance(item, str) and (not live or "vehicle" in item):
            made_s = item.get("time", item.get("t"))  # a record may have waited for days
            when = recorded_time(made_s if isinstance(made_s, float) else time.time())
            when = f"{item['file']}: {when}" if "file" in item else when
        print(show(item, wants_colour(stream), when), file=stream, flush=True)

    def update(self) -> None:
        """Each line is out already."""

    close = update
