"""Compares a gateway's journal with what its saved frames raise.

A scan that is quiet proves a change only if the same frames raised the incident without it.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from firmware_py.checks.base import BUS, NOTICE, Role
from firmware_py.cli.display import recorded_time
from firmware_py.config.suppress_file import Entry
from firmware_py.decide.aggregate import HOLD_US
from firmware_py.decide.debounce import Episode
from firmware_py.decide.grades import SETTING, TWO_SIGNS
from firmware_py.decide.mutes import Mutes
from firmware_py.engine import Engine
from firmware_py.engine.buses import Bus, Buses
from firmware_py.events import ALERT, ANOMALY, Event
from firmware_py.frames import US, format_id
from firmware_py.logs import chunks_for, first_frame_us
from firmware_py.logs.journal import SKIPPED, read_journals
from firmware_py.logs.pulled import run_of_clip, run_of_drive
from firmware_py.model.profile import Profile

SLACK_S = 1.0  # a fresh engine polls at other times, and so decides a little sooner or later
QUIET, UNKNOWN = "quiet", "NOT REPRODUCED"
OUTCOMES = (ALERT, ANOMALY, QUIET, UNKNOWN)
HEADER = ("journal", "incident", "at", "on", "check", "now", "from")

Profiles = Mapping[Bus, Profile]


class Rerun(NamedTuple):
    event: Event  # the journal's alert or anomaly
    now: str  # ALERT or ANOMALY if it comes again; QUIET if the change has ended it; or UNKNOWN
    detail: str  # the capture that shows that, or why none does


@dataclass(frozen=True)
class Comparison:
    reruns: list[Rerun]
    damage: list[str]  # to the journal

    def rows(self) -> Iterator[list[object]]:
        """See HEADER."""
        for event, now, detail in self.reruns:
            subject = " ".join(filter(None, [event.get("channel"), event.get("can_id") or "bus"]))
            where = (
                f"{event.get('run')} #{event.get('incident')}",
                recorded_time(event["t"]).strip(),
            )
            yield [event["event"], *where, subject, event.get("reason"), now, detail]

    def sentences(self) -> Iterator[str]:
        counts = Counter(rerun.now for rerun in self.reruns)
        yield (
            f"Of the journal's {len(self.reruns)} incident(s), {counts[ALERT] + counts[ANOMALY]} "
            f"came again, {counts[QUIET]} are quiet after the change, and {counts[UNKNOWN]} could "
            "not be reproduced."
        )
        if counts[UNKNOWN]:
            yield "Nothing here shows that the gateway would be quiet on those."
        for remark in self.damage:
            yield f"The journal may have had more: {remark}."

    @property
    def unproven_alerts(self) -> int:
        return sum(r.now == UNKNOWN and r.event["event"] == ALERT for r in self.reruns)


class _Sign(NamedTuple):
    """An episode that a scan confirmed, whether or not it was told as an incident of its own."""

    bus: Bus
    episode: Episode
    offset_us: int  # from the engine's clock to the frames' own

    def is_about(self, event: Event, until_s: float = -math.inf) -> bool:
        """On one of the event's IDs, at its time or from then `until_s`."""
        episode, rule = self.episode, self.episode.rule
        first_s, last_s = ((t + self.offset_us) / US for t in (episode.first_us, episode.last_us))
        told_by_s = last_s + rule.hold_us / US
        if first_s - SLACK_S > max(event["t"], until_s) or told_by_s + SLACK_S < event["t"]:
            return False
        ours = (episode.can_id, *episode.evidence.can_ids, *episode.evidence.suspects)
        theirs = [event.get("can_id"), *event.get("can_ids", ())]
        same_bus = self.bus in (None, event.get("channel", self.bus))
        return same_bus and any((None if i == BUS else format_id(i)) in theirs for i in ours)

    @property
    def counts(self) -> bool:
        rule, grade = self.episode.rule, self.episode.grade
        weak = rule.role is Role.SUPPORTS and grade.basis != TWO_SIGNS
        return not (weak or rule.severity == NOTICE or rule.role is Role.SUSTAINS)


class _Scan(NamedTuple):
    signs: list[_Sign]
    end_s: float
    judged: set[Bus]  # on the others, alerts were off


def compare(
    journals: Sequence[Path],
    logs: Sequence[Path],
    now: Profiles,
    entries: Sequence[Entry],
    baseline: Profiles | None = None,
    channel: str | None = None,
) -> Comparison:
    """`now` and `entries` are the change. `baseline` is the gateway's bundle, if it differs."""
    changed = cache(partial(_scan, now, entries, channel))
    bundles = (baseline or now, now)
    unchanged = {_digest(own): cache(partial(_scan, own, (), channel)) for own in bundles}
    if not entries:
        unchanged[_digest(now)] = changed
    reruns, first_s = [], cache(lambda path: first_frame_us(path) / US)
    incidents, damage = _incidents(journals, channel if None not in now else None)
    for event, end_s in incidents:
        before = unchanged.get(str(event.get("bundle") or _digest(bundles[0])))
        each = [
            _rerun(event, end_s, path, changed(path), before and before(path))
            for path in _captures_of(event, logs, first_s)
        ]
        gone = Rerun(event, UNKNOWN, "its frames are not here")
        reruns.append(min(each[::-1], key=lambda own: OUTCOMES.index(own.now), default=gone))
    return Comparison(reruns, damage)


def _rerun(event: Event, end_s: float, path: Path, now: _Scan, before: _Scan | None) -> Rerun:
    """Whatever the change raises on those IDs while the incident lasted is the incident still."""
    shown = before is not None and any(_is_the_same(sign, event) for sign in before.signs)
    grades = {sign.episode.grade.event for sign in now.signs if sign.is_about(event, end_s)}
    if ALERT in grades or (grades and (shown or event["event"] == ANOMALY)):
        return Rerun(event, ALERT if ALERT in grades else ANOMALY, path.name)
    if before is None:
        why = f"the gateway ran the bundle {event['bundle']}; give that as --baseline"
        return Rerun(event, UNKNOWN, why)
    if not shown:
        return Rerun(event, UNKNOWN, "its frames did not raise it")
    if now.judged.isdisjoint((None, event.get("channel"))):
        return Rerun(event, UNKNOWN, "the new bundle does not fit its bus, so alerts are off")
    early = now.end_s + HOLD_US / US + SLACK_S < end_s
    return Rerun(event, QUIET, path.name + ", which ends before the incident" * early)


def _digest(profiles: Profiles) -> str:
    return next(iter(profiles.values())).digest


def _incidents(
    journals: Sequence[Path], channel: str | None
) -> tuple[list[tuple[Event, float]], list[str]]:
    """Each with the time of the last event about it; and what could not be read."""
    told, ends_s = dict[tuple[str, int], Event](), dict[tuple[str, object], float]()
    damage = []
    for item in read_journals(journals):
        if isinstance(item, str):
            damage += [item] * item.startswith(SKIPPED)
        elif "run" not in item:  # a scan printed it
            continue
        elif item["event"] in (ALERT, ANOMALY) and channel in (None, item.get("channel", channel)):
            told[item["run"], item["seq"]] = item  # a journal may have been pulled to two files
        elif item["event"] in ("clear", "escalate"):
            ends_s[item["run"], item.get("incident")] = item["t"]
    found = [(e, ends_s.get((e["run"], e.get("incident")), float(e["t"]))) for e in told.values()]
    return found, damage


def _captures_of(
    event: Event, logs: Sequence[Path], first_s: Callable[[Path], float]
) -> list[Path]:
    """Its clip, and then its whole drive. An earlier release did not name the clip."""

    def latest(run_of: Callable[[str], str | None]) -> list[Path]:
        begun = [p for p in logs if run_of(p.name) == event["run"] and first_s(p) <= event["t"]]
        return sorted(begun, key=first_s)[-1:]

    if "capture" not in event:
        return latest(run_of_clip) + latest(run_of_drive)
    return [path for path in logs if path.name == event["capture"]] + latest(run_of_drive)


def _is_the_same(sign: _Sign, event: Event) -> bool:
    """Where every anomaly was an alert, the grade says nothing."""
    graded = event["event"] == ALERT and event.get("basis", SETTING) != SETTING
    as_grave = sign.episode.grade.event == ALERT or not graded
    return as_grave and sign.episode.check == event.get("reason") and sign.is_about(event)


def _scan(profiles: Profiles, entries: Sequence[Entry], channel: str | None, path: Path) -> _Scan:
    chunks = chunks_for(path, profiles, channel)
    head, buses, signs = next(chunks), Buses(profiles), list[_Sign]()

    def note(bus: Bus, engine: Engine, episode: Episode) -> None:
        signs.append(_Sign(bus, episode, engine.own_time_us(0)))

    for bus, engine in buses.engines.items():
        engine.mutes = Mutes(entries, bus or head.bus)
        engine.on_confirm = partial(note, bus, engine)
    events = buses.scan(
        (None if None in profiles else c.bus, c.frames) for c in chain([head], chunks)
    )
    off = {event.get("channel") for event in events if event.get("reason") == "bundle_mismatch"}
    judged = {bus for bus, engine in buses.engines.items() if engine.armed and bus not in off}
    end_s = max(engine.now_us for engine in buses.engines.values()) / US
    return _Scan([sign for sign in signs if sign.counts], end_s, judged)
