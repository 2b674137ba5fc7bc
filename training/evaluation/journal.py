"""Compares a gateway's journal with what its saved frames raise.

A scan that is quiet proves a change only if the same frames raised the incident without it.
"""

from __future__ import annotations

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
from firmware_py.decide.debounce import Episode
from firmware_py.decide.grades import SETTING, TWO_SIGNS
from firmware_py.decide.mutes import Mutes
from firmware_py.engine import Engine
from firmware_py.engine.buses import Bus, Buses
from firmware_py.events import ALERT, ANOMALY, Event
from firmware_py.frames import US, format_id
from firmware_py.logs import chunks_for, first_frame_us
from firmware_py.logs.journal import read_journals
from firmware_py.logs.pulled import run_of_clip, run_of_drive
from firmware_py.model.profile import Profile

SLACK_S = 1.0  # a fresh engine polls at other times, and so decides a little sooner or later
QUIET, UNKNOWN = "quiet", "NOT REPRODUCED"
HEADER = ("journal", "incident", "at", "on", "check", "now", "from")

Profiles = Mapping[Bus, Profile]


class Rerun(NamedTuple):
    event: Event  # the journal's alert or anomaly
    now: str  # ALERT or ANOMALY if it comes again; QUIET if the change has ended it; or UNKNOWN
    detail: str  # the capture that shows that, or why none does


@dataclass(frozen=True)
class Comparison:
    reruns: list[Rerun]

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

    @property
    def unproven_alerts(self) -> int:
        return sum(r.now == UNKNOWN and r.event["event"] == ALERT for r in self.reruns)


class _Sign(NamedTuple):
    """An episode that a scan confirmed, whether or not it was told as an incident of its own."""

    bus: Bus
    episode: Episode
    offset_us: int  # from the engine's clock to the frames' own

    def is_about(self, event: Event) -> bool:
        """At the event's time, and on one of its IDs."""
        episode, rule = self.episode, self.episode.rule
        first_s, last_s = ((t + self.offset_us) / US for t in (episode.first_us, episode.last_us))
        if not first_s - SLACK_S <= event["t"] <= last_s + rule.hold_us / US + SLACK_S:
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


def compare(
    journals: Sequence[Path],
    logs: Sequence[Path],
    now: Profiles,
    entries: Sequence[Entry],
    baseline: Profiles | None = None,
    channel: str | None = None,
) -> Comparison:
    """`now` and `entries` are the change. `baseline` is the gateway's bundle, if it differs."""
    changed = cache(partial(_signs, now, entries, channel))
    unchanged = {
        _digest(own): cache(partial(_signs, own, (), channel)) for own in (now, baseline or now)
    }
    reruns, first_s = [], cache(lambda path: first_frame_us(path) / US)
    for event in _incidents(journals, channel if None not in now else None):
        captures = _captures_of(event, logs, first_s)
        before = unchanged.get(str(event.get("bundle") or _digest(baseline or now)))
        why = "its frames did not raise it" if captures else "its frames are not here"
        if captures and before is None:
            why = f"the gateway ran the bundle {event['bundle']}; give that as --baseline"
        rerun = Rerun(event, UNKNOWN, why)
        for path in captures:
            shown = before and any(_is_the_same(sign, event) for sign in before(path))
            grades = {s.episode.grade.event for s in changed(path) if s.is_about(event)}
            if shown or ALERT in grades or event["event"] in grades:
                rerun = Rerun(event, min(grades, default=QUIET), path.name)  # "alert" is the least
                break
        reruns.append(rerun)
    return Comparison(reruns)


def _digest(profiles: Profiles) -> str:
    return next(iter(profiles.values())).digest


def _incidents(journals: Sequence[Path], channel: str | None) -> Iterator[Event]:
    seen = set()  # a journal may have been pulled to two files
    for item in read_journals(journals):
        if not isinstance(item, str) and item["event"] in (ALERT, ANOMALY) and "run" in item:
            key = item["run"], item["seq"]
            if key not in seen and channel in (None, item.get("channel", channel)):
                yield item
            seen.add(key)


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


def _signs(
    profiles: Profiles, entries: Sequence[Entry], channel: str | None, path: Path
) -> list[_Sign]:
    chunks = chunks_for(path, profiles, channel)
    head, buses, signs = next(chunks), Buses(profiles), list[_Sign]()

    def note(bus: Bus, engine: Engine, episode: Episode) -> None:
        signs.append(_Sign(bus, episode, engine.own_time_us(0)))

    for bus, engine in buses.engines.items():
        engine.mutes, engine.on_confirm = (
            Mutes(entries, bus or head.bus),
            partial(note, bus, engine),
        )
    for chunk in chain([head], chunks):
        buses.feed(None if None in profiles else chunk.bus, chunk.frames)
    buses.finish()
    return [sign for sign in signs if sign.counts]
