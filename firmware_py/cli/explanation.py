"""`scan --explain`: which rules watch one ID, what they saw, and what became of it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from firmware_py.can.fields import WORD_BITS, Field
from firmware_py.checks import CHECKS, CURRENT
from firmware_py.checks.base import BUS, NOTICE, Role, Rule
from firmware_py.decide.debounce import Describe, Episode
from firmware_py.decide.grades import Grader
from firmware_py.engine import Engine
from firmware_py.engine.buses import Bus, Buses
from firmware_py.events import ALERT, Event
from firmware_py.frames import EXTENDED, US, FrameBatch, format_id
from firmware_py.model.profile import Profile
from firmware_py.preprocess.conditions import MEANINGS

MAX_RUNS = 100  # that are listed; the others are counted
MAX_FIELDS = 4
PAUSE_US = 3 * US  # dropped flags further apart than this are listed apart

DROPPED_BY = {
    **{str(cause.name).lower(): words for cause, words in MEANINGS.items()},
    "file": "the suppression file mutes it",
    "workshop": "that is normal during a repair",
    "repeat": "the same anomaly was told not long before",
    "answered": "an answer came that says more",
}


@dataclass
class _Run:
    """Flags of one rule in a row, all with one fate."""

    check: str
    rule: Rule
    can_id: int
    fate: str | Episode
    evidence: str
    first_us: int  # on the frames' own clock
    last_us: int
    flags: int = 1


class Explanation:
    def __init__(self, can_id: int, profiles: Mapping[Bus, Profile], buses: Buses) -> None:
        self._can_id, self._profiles, self._buses = can_id, profiles, buses
        self._frames, self._unlisted = Counter[Bus](), Counter[Bus]()
        self._runs: dict[Bus, list[_Run]] = {bus: [] for bus in profiles}
        self._latest: dict[tuple[Bus, int, str, Rule], _Run] = {}
        self._first_us: int | None = None
        for bus, engine in buses.engines.items():
            engine.on_flag = partial(self._note, bus, engine)

    def scan(self, batches: Iterable[tuple[Bus, FrameBatch]]) -> Iterator[Event]:
        def counted() -> Iterator[tuple[Bus, FrameBatch]]:
            for bus, frames in batches:
                self._first_us = int(frames.t_us[0]) if self._first_us is None else self._first_us
                self._frames[bus] += int((frames.can_id == self._can_id).sum())
                yield bus, frames

        return self._buses.scan(counted())

    def lines(self, path: Path) -> Iterator[str]:
        """After the scan. Of several buses, those that know the ID or carry it."""
        related = [
            bus
            for bus, profile in self._profiles.items()
            if self._frames[bus] or self._can_id in profile.ids["can_id"]
        ]
        for bus in related or self._profiles:
            profile, where = self._profiles[bus], f"{path} [{bus}]" if bus else path
            yield f"{format_id(self._can_id)} in {where}: {self._frames[bus]:,} frames."
            yield from _introduction(self._can_id, profile)
            if unjudged := self._buses.engines[bus].unjudged:
                yield f"Most checks were off: {unjudged}."
            yield from ("", "Checks:", *_checks(self._can_id, profile), "")
            yield "Flags, in seconds from the first frame:" if self._runs[bus] else "No flag."
            for run in self._runs[bus]:
                yield from self._story(run)
            yield from [f"  and {self._unlisted[bus]:,} more flags"] * bool(self._unlisted[bus])
            yield ""

    def _note(
        self,
        bus: Bus,
        engine: Engine,
        t_us: int,
        can_id: int,
        check: str,
        rule: Rule,
        describe: Describe,
        fate: str | Episode,
    ) -> None:
        """Flags on the ID, on the bus, and those on other IDs that name it."""
        if rule.role is Role.SUSTAINS or (can_id == BUS and rule.severity == NOTICE):
            return
        t_us, run = engine.own_time_us(t_us), self._latest.get((bus, can_id, check, rule))
        if run and (
            run.fate is fate
            or (isinstance(fate, str) and run.fate == fate and t_us - run.last_us <= PAUSE_US)
        ):
            run.last_us, run.flags = t_us, run.flags + 1
            return
        evidence = describe()[0]
        if can_id != BUS and self._can_id not in (can_id, *evidence.can_ids, *evidence.suspects):
            return
        if len(self._runs[bus]) == MAX_RUNS:
            self._unlisted[bus] += 1
            return
        run = _Run(check, rule, can_id, fate, evidence.text, t_us, t_us)
        self._latest[bus, can_id, check, rule] = run
        self._runs[bus].append(run)

    def _story(self, run: _Run) -> Iterator[str]:
        first_s, last_s = ((t - (self._first_us or 0)) / US for t in (run.first_us, run.last_us))
        when = f"{first_s:.2f}" + f" to {last_s:.2f}" * (run.flags > 1)
        other = "the bus" if run.can_id == BUS else format_id(run.can_id)
        where = f" on {other}" * (run.can_id != self._can_id)
        weak = " of a weak sign" * (run.rule.role is Role.SUPPORTS)
        yield f"  {when}  {run.check}{where}, {run.flags} flag(s){weak}: {run.evidence}"
        yield f"      {_fate(run)}"


def _introduction(can_id: int, profile: Profile) -> Iterator[str]:
    ids = profile.ids
    for frames, period_us in ids[ids["can_id"] == can_id][["frames", "period_us"]].tolist():
        pace = f"every {period_us / 1000:.1f} ms" if period_us else "on no schedule"
        is_fast = any(row["can_id"] == can_id for row in profile.tables.get("fast_packets", ()))
        seen = f"Training saw {frames:,} {'whole messages' if is_fast else 'frames'} of it, {pace}."
        yield seen if frames else "Only a clip or a short capture showed it, which arms no rule."
    if can_id not in ids["can_id"]:
        yield "Training never saw it, so only the checks of the whole bus watch it."
        if (twin := can_id ^ EXTENDED) in ids["can_id"]:
            yield f"It did see {format_id(twin)}: a 29-bit ID is written with eight digits."
    if not profile.graded:
        yield "Every anomaly is an alert here: that was asked for, or the bundle has one grade."


def _checks(can_id: int, profile: Profile) -> Iterator[str]:
    grader, trained = Grader(profile), can_id in profile.ids["can_id"]
    for name in dict.fromkeys((*profile.checks, *CURRENT)):
        if trained or CHECKS[name].protects == "bus":
            yield f"  {name:14}{_armed(name, can_id, profile, grader)}"


def _armed(name: str, can_id: int, profile: Profile, grader: Grader) -> str:
    check = CHECKS[name]
    if name not in profile.checks:
        return "not armed: the bundle was exported without it"
    table = profile.tables[name]
    if check.protects == "bus":
        armed = len(table) or not check.needs
        return "armed for the whole bus" if armed else f"not armed: it needs {check.needs}"
    rows, dropped = table[table["can_id"] == can_id], _dropped(profile, can_id, name)
    if profile.paper:
        return "armed, as published"
    if not len(rows):
        why = "it misfired on benign traffic in training" if dropped else f"it needs {check.needs}"
        return f"not armed: {why}"
    fields = [Field.of(row) for row in rows] if "view" in (rows.dtype.names or ()) else []
    places = list(dict.fromkeys(str(field) for field in fields if field.width < WORD_BITS))
    words = "armed" + f" on {', '.join(places[:MAX_FIELDS])}" * bool(places)
    words += f" and {len(places) - MAX_FIELDS} more" * (len(places) > MAX_FIELDS)
    words += f" for steps from {rows['limit_us'][0] / 1000:.1f} ms" if name == "clock" else ""
    words += "; another of its rules misfired in training" * dropped
    if profile.graded and grader.is_promoted(can_id, name):
        return f"{words}; it has a track record, so it gives alerts"
    if profile.graded and grader.is_proven(can_id, name):
        return f"{words}; training proved the structure, so it gives alerts"
    return words + "; alone, it gives anomalies" * (profile.graded and not check.contradicts)


def _dropped(profile: Profile, can_id: int, check: str) -> bool:
    by_id = profile.origin.get("dropped")
    checks = by_id.get(format_id(can_id)) if isinstance(by_id, dict) else None
    return isinstance(checks, list) and check in checks


def _fate(run: _Run) -> str:
    episode, rule = run.fate, run.rule
    reason = episode if isinstance(episode, str) else episode.dropped_by
    if isinstance(episode, str) or (reason and not episode.incident):
        return f"dropped as `{reason}`: {DROPPED_BY.get(reason, '')}"
    if episode.count < rule.repeats:
        apart = f"each within {episode.reach_us / US:.3g} s of the one before"
        return f"no incident: {episode.count} of the {rule.repeats} flags that it takes, {apart}"
    if not episode.confirmed:
        assert episode.due_us is not None
        held_s = (episode.last_us - episode.due_us + rule.hold_us) / US
        how = f"it went on for {held_s:.2f} s" if rule.lasting else "the traffic ended"
        return f"no incident: it must stand for {rule.hold_us / US:g} s, and {how}"
    if rule.severity == NOTICE:
        return f"a `{rule.reason}` notice: {rule.sign} is no intrusion"
    if not episode.incident:
        return f"no incident: {rule.sign} counts only beside a second sign"
    grade = "an alert" if episode.grade.event == ALERT else "an anomaly"
    return f"{grade}, in incident {episode.incident}" + f": {episode.grade.why}" * bool(rule.sign)
