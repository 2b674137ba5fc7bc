"""Print the events that a bundle raises on recorded captures."""

from __future__ import annotations

import argparse
import hashlib
import logging
import os
import sys
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

from firmware_py import cli
from firmware_py.cli.entry import explain, skip_mf4_support
from firmware_py.cli.parser import EXIT_ERROR
from firmware_py.config import reading
from firmware_py.errors import LogError, PirdError
from firmware_py.host import progress

if TYPE_CHECKING:
    from firmware_py.config.suppress_file import Entry
    from firmware_py.engine import Engine
    from firmware_py.events import Event
    from firmware_py.model.profile import Profile
    from firmware_py.sinks.records import Record

    Profiles = dict[str | None, Profile]

logger = logging.getLogger(__name__)

EXIT_ALERT = 1
PATIENCE_S = 0.5  # a shorter scan shows no progress
# A program may have made its arguments itself, without the flags that are newer than it.
DEFAULTS = dict.fromkeys(
    (
        "suppress",
        "workshop",
        "text",
        "fail_on_alert",
        "anomalies_as_alerts",
        "explain",
        "dbc",
        "format",
        "vehicle",
    )
)


def configure(parser: cli.Parser) -> None:
    add = parser.add_argument
    add("--bundle", type=Path, required=True, metavar="DIR")
    cli.add_channel(parser)
    cli.add_suppress(parser)
    reading.add_dbc_flags(parser, "name messages and signals from this file, not the bundle's")
    add("--workshop", action="store_true", help="it was recorded in one: diagnostics are notices")
    add("--text", action="store_true", help="print lines for a person, in place of JSON")
    add("--format", choices=("json", "ocsf"), help="ocsf: Detection Findings, and no summary")
    add("--vehicle", metavar="NAME", help="for those (default: the capture's name)")
    add(
        "--fail-on-alert",
        action="store_true",
        help=f"exit {EXIT_ALERT} on any alert, and {EXIT_ERROR} if a capture could not be judged",
    )
    cli.add_anomalies_as_alerts(parser)
    add(
        "--explain",
        type=_can_id,
        metavar="ID",
        help="in place of events, say what became of this ID",
    )
    add("log", type=Path, metavar="LOG|DIR", help="a capture in any known format, or a folder")
    add("more", type=Path, nargs="*", metavar="LOG|DIR", help="each is judged as it would be alone")


def _can_id(text: str) -> int:
    from firmware_py.frames import parse_id

    try:
        return parse_id(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from error


def execute(args: argparse.Namespace) -> int:
    from firmware_py.bundle.folder import load_chosen
    from firmware_py.bundle.suppressions import entries_for_today, warn_of_unknown_ids
    from firmware_py.dbc.naming import with_names
    from firmware_py.logs import find_logs
    from firmware_py.logs.pulled import run_of_clip
    from firmware_py.model.profile import with_setting

    args = argparse.Namespace(**{**DEFAULTS, "more": [], **vars(args)})
    if args.format == "ocsf" and (args.text or args.explain is not None):
        raise PirdError("--format ocsf goes with neither --text nor --explain; leave one out")
    paths = find_logs([args.log, *args.more])
    if not any(map(_is_mf4, paths)):
        skip_mf4_support()
    profiles = with_setting(load_chosen(args.bundle, args.channel), args.anomalies_as_alerts)
    profiles = with_names(profiles, args.dbc)
    entries = entries_for_today(args.suppress, profiles)
    output, failed = _Output(args.text, bool(args.more) or paths != [args.log]), False
    unjudged: list[str] = []
    with progress.shown("scanning", PATIENCE_S):
        for path in progress.each(paths, [p.stat().st_size if p.is_file() else 0 for p in paths]):
            try:
                unjudged += _scan(path, profiles, entries, output, args)
            except (LogError, OSError) as error:
                if len(paths) == 1 or not (isinstance(error, LogError) or error.filename):
                    raise
                print(f"error: {cli.printable(explain(error))}", file=sys.stderr)
                failed = True
    if not failed:
        warn_of_unknown_ids(args.suppress, entries, profiles.values(), output.heard)
    if any(run_of_clip(path.name) for path in paths):
        logger.warning(
            "a clip may not show its incident again, so a quiet scan of it proves nothing; "
            "`pird evaluate` on the pulled folder compares with the journal"
        )
    for words in unjudged:
        if args.fail_on_alert:
            print(f"error: {cli.printable(words)}", file=sys.stderr)
        else:
            logger.warning("%s", words)
    if failed or not args.fail_on_alert:
        return EXIT_ERROR * failed
    return EXIT_ALERT if output.alerts else EXIT_ERROR * bool(unjudged)


def _is_mf4(path: Path) -> bool:
    from firmware_py.logs import detect

    try:
        return detect(path).name == "MF4"
    except (LogError, OSError):  # it is reported when its turn comes
        return False


def _scan(
    path: Path, profiles: Profiles, entries: list[Entry], output: _Output, args: argparse.Namespace
) -> list[str]:
    """Returns a sentence for each bus that the capture has, and that could not be judged."""
    from firmware_py.cli.explanation import Explanation
    from firmware_py.decide.mutes import Mutes
    from firmware_py.engine.buses import Buses
    from firmware_py.logs import chunks_for
    from firmware_py.sinks.records import Record

    chunks = chunks_for(path, profiles, args.channel)
    head, buses = next(chunks), Buses(profiles)
    buses.next_number = output.last_incident + 1
    for bus, engine in buses.engines.items():
        engine.workshop, engine.mutes = bool(args.workshop), Mutes(entries, bus or head.bus)
    batches = ((None if None in profiles else c.bus, c.frames) for c in chain([head], chunks))
    if args.format == "ocsf":
        digest = next(iter(profiles.values())).digest
        first = Record({}, args.vehicle or path.name, digest, _run_of(path, digest), 0, 0.0)
        output.write_findings(
            first._replace(iface=head.bus * (None in profiles)), buses.scan(batches)
        )
    elif args.explain is None:
        output.write(path, buses.scan(batches))
    else:
        explanation = Explanation(args.explain, profiles, buses)
        output.count(explanation.scan(batches))
        print(*map(cli.printable, explanation.lines(path)), sep="\n")
    output.heard.update(*(engine.mutes.heard for engine in buses.engines.values()))
    heard = {bus: engine for bus, engine in buses.engines.items() if engine.counts.frames}
    return [
        _why_not(f"{path} [{bus}]" if bus else str(path), engine)
        for bus, engine in (heard or buses.engines).items()
        if engine.unjudged
    ]


def _run_of(path: Path, bundle: str) -> str:
    """The same for the same scan, so that a back end knows findings that it already has."""
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        return hashlib.sha256(f"{bundle} {size}".encode() + file.read(1 << 20)).hexdigest()[:8]


def _why_not(name: str, engine: Engine) -> str:
    if not engine.armed:
        return f"{name} is too short to judge: {engine.unjudged}; give a longer capture"
    return f"{name} was not judged: {engine.unjudged}; check --bundle and --channel"


class _Output:
    def __init__(self, text: bool, names_files: bool) -> None:
        from firmware_py.events import Encoder

        self.alerts = self.last_incident = 0
        self.heard: set[int] = set()  # the IDs of the suppression file that the traffic has
        self._text, self._names_files, self._encoder = text, names_files, Encoder()

    def count(self, events: Iterable[Event]) -> None:
        for event in events:
            self.alerts += event["event"] == "alert"
            self.last_incident = max(self.last_incident, event.get("incident", 0))

    def write_findings(self, first: Record, events: Iterator[Event]) -> None:
        for seq, event in enumerate(events, 1):
            self.count([event])
            if event["event"] != "summary":
                record = first._replace(event=event, seq=seq, time_s=event["t"])
                print(record.encode("ocsf").decode())

    def write(self, path: Path, events: Iterator[Event]) -> None:
        from firmware_py.cli.display import recorded_time, show, wants_colour

        for event in events:
            self.count([event])
            if self._text:
                when = f"{path}: " * self._names_files + recorded_time(event["t"])
                print(show(event, wants_colour(sys.stdout), when))
            else:
                named = {**event, "file": str(path)} if self._names_files else event
                sys.stdout.write(self._encoder.line(named).decode())
