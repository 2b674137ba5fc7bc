"""Keeps only the rules that stay quiet on traffic that they were not learned from."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from firmware_py.can.fields import Field
from firmware_py.checks.base import BUS, NOTICE, Role
from firmware_py.checks.presence import unknown_ids
from firmware_py.checks.timing import flood, rate
from firmware_py.decide.debounce import Episode
from firmware_py.decide.grades import is_attack
from firmware_py.engine import Engine
from firmware_py.engine.track import RuleKey, Tally, Tracker
from firmware_py.frames import US, Array, FrameBatch, format_id
from firmware_py.host import progress
from firmware_py.model.profile import Profile
from training.data.corpus import Corpus, Span
from training.learners import learn_proofs, learn_tables
from training.learners.calibration import DEFAULT, Calibration
from training.learning.coverage import BUS_CHECKS

MIN_OVERLAP = 0.4  # less data may put a field's edges elsewhere
FORGED = (rate.TOO_FAST, rate.TWO_SENDERS, flood.ONE_ID, unknown_ids.STILL_FUZZING)


class Misfire(NamedTuple):
    """A rule that would have opened an incident on benign traffic."""

    check: str
    can_id: int
    field: Field | None


class Alarm(NamedTuple):
    """One confirmed episode on a capture."""

    misfire: Misfire
    capture: str
    first_us: int
    last_us: int
    severity: str
    text: str
    rest_s: float  # of traffic, behind the rules that raised it
    sustains: bool  # it only keeps another's incident open
    forged: bool  # no state of a vehicle would explain it
    kind: str = ""  # the rule's, as one ID makes requests of many kinds
    alert: bool = False  # and not only an anomaly
    can_ids: tuple[int, ...] = ()  # if it is about several


class Tried(NamedTuple):
    """How the rules did on one capture, or on a part of one."""

    capture: str
    on_s: float  # with the vehicle on, and recognized
    tallies: dict[RuleKey, Tally]


def trial(
    rest: Corpus,
    held_out: Corpus,
    checks: tuple[str, ...],
    calibration: Calibration = DEFAULT,
    tried: list[Tried] | None = None,
) -> tuple[dict[str, Array], dict[Misfire, list[Alarm]]]:
    """Learn from the rest, and find each rule's alarms on what was held out. Each span is added
    to `tried`.
    """
    # Learning from a frame takes about a third of the time that judging one does.
    learning = rest.frames / (rest.frames + 3 * held_out.frames)
    with progress.part(0, learning):
        tables, heard = learn_tables(rest, checks, calibration), rest.ids["frames"] > 0
    state = {} if rest.groups is None else {"groups": rest.groups[heard]}
    proofs = learn_proofs(rest, tables, calibration)
    every = {"ids": rest.ids[heard], "proofs": proofs, **state, **tables}
    profile = Profile(checks, every, graded=True)
    found: dict[Misfire, list[Alarm]] = {}
    with progress.part(learning, 1):
        for alarm in alarms_on(profile, held_out.spans, rest.seconds, tried) if heard.any() else ():
            found.setdefault(alarm.misfire, []).append(alarm)
    return tables, found


def alarms_on(
    profile: Profile, spans: Iterable[Span], rest_s: float, tried: list[Tried] | None = None
) -> Iterator[Alarm]:
    for span in progress.each(list(spans)):
        yield from alarms_in(profile, span.capture.name, span.batches(), rest_s, tried)


def alarms_in(
    profile: Profile,
    name: str,
    batches: Iterable[FrameBatch],
    rest_s: float = 0.0,
    tried: list[Tried] | None = None,
) -> Iterator[Alarm]:
    engine, episodes = Engine(profile), list[Episode]()
    tracker = None if tried is None else Tracker(engine)
    engine.on_confirm = episodes.append
    for batch in batches:
        engine.feed(batch)
    engine.finish()
    if tracker and tried is not None:
        for episode in episodes:
            tracker.note(episode)
        tried.append(Tried(name, tracker.on_us / US, tracker.take()))
    for episode in episodes:
        if (rule := episode.rule).severity != NOTICE and rule.role is not Role.SUPPORTS:
            misfire = Misfire(episode.check, episode.can_id, episode.evidence.field)
            when = name, episode.first_us, episode.last_us
            text, sustains = episode.evidence.text, rule.role is Role.SUSTAINS
            kind = rule in FORGED, rule.kind, is_attack(episode.grade) and not sustains
            yield Alarm(
                misfire,
                *when,
                rule.severity,
                text,
                rest_s,
                sustains,
                *kind,
                episode.evidence.can_ids,
            )


def count_misfires(alarms: Iterable[Alarm]) -> Counter[Misfire]:
    """Of the rules that can be dropped. The checks of the whole bus learn what they met instead."""
    misfires = (alarm.misfire for alarm in alarms if not alarm.sustains)
    return Counter(m for m in misfires if m.can_id != BUS and m.check not in BUS_CHECKS)


def dropped_by_id(misfires: Iterable[Misfire]) -> dict[str, list[str]]:
    """For the manifest: the checks that lost a rule on each ID."""
    dropped: dict[str, list[str]] = {}
    for can_id, check in sorted({(misfire.can_id, misfire.check) for misfire in misfires}):
        dropped.setdefault(format_id(can_id), []).append(check)
    return dropped


def over_budget(misfires: Counter[Misfire], allowed: int) -> tuple[set[Misfire], int]:
    """The rules to drop, the noisiest first, and how many false alerts the budget has left."""
    dropped = set()
    for misfire in sorted(misfires, key=lambda m: (misfires[m], m.check, m.can_id, m.field or ())):
        if misfires[misfire] <= allowed:
            allowed -= misfires[misfire]
        else:
            dropped.add(misfire)
    return dropped, allowed


def disarm(tables: Mapping[str, Array], misfires: Iterable[Misfire]) -> dict[str, Array]:
    """Drop each misfiring check's rules on the same ID, or just those on the same bits."""
    kept = dict(tables)
    for check, can_id, field in misfires:
        table = kept[check]
        dropped = table["can_id"] == can_id
        if field is not None:
            for row in dropped.nonzero()[0]:
                ours, theirs = set(field.bits), set(Field.of(table[row]).bits)
                dropped[row] = len(ours & theirs) >= MIN_OVERLAP * len(ours | theirs)
        kept[check] = table[~dropped]
    return kept
