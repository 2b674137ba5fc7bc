"""Events as lines for a person. Whatever came over the wire is escaped first."""

from __future__ import annotations

import os
import time
from typing import Any, TextIO

from firmware_py.cli.parser import printable
from firmware_py.events import Event, urgency_kind

COLOURS = {
    "alert": "1;31",
    "anomaly": "36",
    "escalate": "31",
    "clear": "32",
    "notice": "33",
    "status": "2",
    "link": "35",
}
MAX_CHARACTERS = 600
FIRST_DATE_S, LAST_DATE_S = 1e9, 1e10  # the years 2001 and 2286


def wants_colour(stream: TextIO) -> bool:
    return stream.isatty() and not os.environ.get("NO_COLOR")


def recorded_time(t_s: float) -> str:
    """A time on the frames' clock: as a date if it can be one, and otherwise in seconds."""
    if not FIRST_DATE_S <= t_s < LAST_DATE_S:
        return f"{t_s:9.3f}"
    return time.strftime(f"%Y-%m-%d %H:%M:%S.{int(t_s % 1 * 1000):03}Z", time.gmtime(t_s))


def show(item: Event | str, colour: bool, when: str | None = None) -> str:
    """`item` is an event, or a remark about the link. `when` defaults to the time of day."""
    kind, text = ("link", item) if isinstance(item, str) else (item["event"], _describe(item))
    kind = "link" if kind == "online" else kind  # a broker's word on a gateway's connection
    when = time.strftime("%H:%M:%S") if when is None else when
    if not isinstance(item, str) and "vehicle" in item:
        alone = f" [{item['iface']}]" if "iface" in item and "channel" not in item else ""
        text = f"{item['vehicle']}{alone} {text}"
    line = printable(f"{when} " + f"{kind.upper():7} {text}"[:MAX_CHARACTERS])
    kind = kind if isinstance(item, str) or kind != "escalate" else urgency_kind(item)
    return f"\x1b[{COLOURS[kind]}m{line}\x1b[0m" if colour and kind in COLOURS else line


def _describe(event: Event) -> str:
    get = event.get
    if event["event"] in ("alert", "anomaly", "escalate"):
        text = f"{_subject(event)} ({get('severity')}): {get('evidence')}"
        if "signal" in event and f"{get('signal')} is " not in text:
            text += f"; {get('signal')} = {get('value')} {get('unit', '')}".rstrip()
        for key, words in (("can_ids", "on"), ("suspects", "the liar is one of")):
            if isinstance(ids := get(key), list):
                text += f"; {words} {' '.join(map(str, ids))}"
        return text + f"; saved in {get('capture')}" * ("capture" in event)
    if event["event"] == "clear":
        seconds = get("duration_s")
        lasted = f"{seconds:.1f}" if isinstance(seconds, float) else seconds
        return f"{_subject(event)}: over after {lasted} s and {get('frames')} frames"
    if event["event"] == "online":
        return "is connected" if get("online") else "has stopped" if get("stopped") else "IS LOST"
    if event["event"] == "notice":
        return f"{_channel(event)}{get('reason')}: {notice_text(event)}"
    parts = [f"{get('frames')} frames", f"{get('dropped')} dropped", f"{get('alerts')} alerts"]
    parts += [f"{get('anomalies')} anomalies"] * ("anomalies" in event)
    parts += [f"{get('suppressed')} flags suppressed"] * bool(get("suppressed"))
    if isinstance(by := get("suppressed_by"), dict) and by.get("file"):
        parts += [f"{by['file']} of them by the suppression file"]
    if event["event"] == "status":
        each = get("buses") if isinstance(get("buses"), dict) else None
        states = [f"{n} {s.get('bus')}" for n, s in (each or {}).items() if isinstance(s, dict)]
        parts += [*(states or [f"bus {get('bus')}"]), f"lag {get('lag_ms')} ms"]
        parts += ["THE BUNDLE DOES NOT FIT"] * (get("fits") is False)
        parts += ["NO BUNDLE: it only records"] * (get("detecting") is False)
        parts += [_recorded(own) for own in _objects([get("recorded")])]
        parts += [f"workshop for {get('workshop_s')} s"] * ("workshop_s" in event)
        parts += [f"open: {_subject(incident)}" for incident in _objects(get("open"))]
    return ", ".join(parts + [f"unsent {get('unsent')}"] * ("unsent" in event))


def notice_text(notice: Event) -> str:
    """Its sentence, which names its ID if it has one."""
    detail, can_id = str(notice.get("detail")), notice.get("can_id")
    return detail if not can_id or str(can_id) in detail else f"{can_id}: {detail}"


def _recorded(amounts: Event) -> str:
    get = amounts.get
    seconds = get("seconds")
    minutes = f"{seconds / 60:,.1f}" if isinstance(seconds, int) and seconds < 1e12 else seconds
    return f"recorded {get('drives')} drive(s), {minutes} min, {get('mb')} of {get('quota_mb')} MB"


def _subject(incident: Event) -> str:
    get = incident.get
    name = f" {get('message')}" if "message" in incident else ""
    name += f" from {get('sender')}" if "sender" in incident else ""
    if isinstance(source := get("source_address"), int):
        name += f" (PGN {get('pgn')}, source 0x{source:02X})"
    subject = f"{_channel(incident)}{get('can_id') or 'bus'}{name}"
    return f"#{get('incident')} {subject} {get('reason')}"


def _channel(event: Event) -> str:
    return f"[{event['channel']}] " if "channel" in event else ""


def _objects(value: Any) -> list[Event]:
    return [item for item in value if isinstance(item, dict)] if isinstance(value, list) else []
