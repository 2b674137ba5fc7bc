"""A fleet's state as text for a person."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Iterator
from typing import Any

from firmware_py.cli import printable
from firmware_py.cli.columns import table
from firmware_py.cli.display import COLOURS
from firmware_py.events import ALERT
from hil.monitor.fleet import GAP, LOOK, has_open_alert, is_blind
from hil.monitor.vehicle import LOST, SILENT, UNKNOWN

HEADER = (
    "vehicle",
    "state",
    "last heard",
    "release",
    "bundle",
    "fits",
    "alerts",
    "anomalies",
    "open",
)
GROUP_HEADER = "bundle", "on", "check", "times", "vehicles", "which"
TITLES = {
    LOOK: "Anomalies on few vehicles, each worth a look:",
    GAP: "Anomalies on many vehicles of one bundle, likely gaps in its training:",
}
MOST_GROUPS, MOST_NAMES = 10, 3
UNITS = (("d", 86400), ("h", 3600), ("min", 60), ("s", 1))


def lines(fleet: dict[str, Any], colour: bool, height: int | None = None) -> list[str]:
    """Of a `Fleet.snapshot`. With a `height`, the least urgent rows make room."""
    rows, now_s = fleet["vehicles"], fleet["time"]
    head = list(_head(fleet))
    most_groups = MOST_GROUPS if height is None else min(max(height // 8, 1), MOST_GROUPS)
    tail = [line for verdict in TITLES for line in _groups(fleet, verdict, most_groups)]
    room = len(rows) if height is None else max(height - len(head) - len(tail) - 3, 1)
    heading, *body = table(HEADER, (_cells(row, now_s) for row in rows[:room])).split("\n")
    if colour:
        body = [_coloured(line, row) for line, row in zip(body, rows, strict=False)]
    more = [f"...and {len(rows) - room:,} more; a pipe gets all"] * (len(rows) > room)
    return [*head, "", heading, *body, *more, *tail] if rows else head


def _head(fleet: dict[str, Any]) -> Iterator[str]:
    rows, when = fleet["vehicles"], time.strftime("%Y-%m-%d %H:%M:%SZ", time.gmtime(fleet["time"]))
    states = Counter(row["state"] for row in rows if row["state"] != UNKNOWN)
    parts = [
        f"{len(rows):,} vehicle(s)",
        *(f"{n:,} {state}" for state, n in sorted(states.items())),
    ]
    span = f"of the last {fleet['window_s'] / 3600:g} h"
    if (since_s := fleet.get("since")) and since_s > fleet["time"] - fleet["window_s"]:
        span = f"of each gateway's run, or that came in the last {_span(fleet['time'] - since_s)}"
    yield f"{when}  {', '.join(parts)}. Alerts and anomalies are those {span}."
    if fleet.get("connected") is False:
        yield "THE BROKER IS LOST, so this is out of date."
    if fleet["left_out"]:
        yield f"{fleet['left_out']:,} record(s) of further vehicles are left out."


def _cells(row: dict[str, Any], now_s: float) -> list[object]:
    state = row["state"].upper() if row["state"] in (SILENT, LOST) else row["state"]
    state += ", BUS DOWN" * (row["bus"] == "down") + ", NAME USED TWICE" * row["shares_name"]
    opened = [f"{own['grade']} {_subject(own)} {own['reason']}" for own in row["open"][:1]]
    opened += [f"{more} more" for more in [row["open_incidents"] - len(opened)] if more]
    return [
        row["vehicle"],
        None if state == UNKNOWN else state,
        row["last_heard"] and f"{_span(now_s - row['last_heard'])} ago",
        row["release"],
        row["bundle"] if row["detecting"] else "only records",
        {True: "yes", False: "NO", None: None}[row["fits"]],
        row["alerts"],
        row["anomalies"],
        ", and ".join(opened),
    ]


def _coloured(line: str, row: dict[str, Any]) -> str:
    attacked = row["alerts"] or has_open_alert(row)
    code = COLOURS[ALERT] if attacked else f"1;{COLOURS['notice']}" if is_blind(row) else None
    return f"\x1b[{code}m{line}\x1b[0m" if code else line


def _groups(fleet: dict[str, Any], verdict: str, most: int) -> Iterator[str]:
    if not (groups := [group for group in fleet["anomalies"] if group["verdict"] == verdict]):
        return
    rows = (
        [
            *(own["bundle"], _subject(own), own["reason"], own["count"]),
            f"{len(own['vehicles'])} of {own['of_vehicles']}",
            " ".join(own["vehicles"][:MOST_NAMES]) + " ..." * (len(own["vehicles"]) > MOST_NAMES),
        ]
        for own in groups[:most]
    )
    yield from ("", TITLES[verdict], *table(GROUP_HEADER, rows).split("\n"))
    if len(groups) > most:
        yield f"...and {len(groups) - most:,} more, which --json lists"


def _subject(incident: dict[str, Any]) -> str:
    channel = f"[{incident['channel']}] " if incident["channel"] else ""
    return printable(channel + (incident["can_id"] or "bus"))


def _span(seconds: float) -> str:
    unit, size = next((pair for pair in UNITS if seconds >= 2 * pair[1]), UNITS[-1])
    return f"{max(seconds, 0) // size:.0f} {unit}"
