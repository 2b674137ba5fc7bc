"""What a bundle would catch: each kind of attack on each ID, put into the user's benign drives."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np

from firmware_py.can.fields import distance, payload_views
from firmware_py.config.suppress_file import Entry
from firmware_py.decide.mutes import Mutes
from firmware_py.engine import Engine
from firmware_py.errors import PirdError
from firmware_py.events import ALERT, ANOMALY
from firmware_py.frames import US, Array, FrameBatch, format_id
from firmware_py.host import progress
from firmware_py.model.profile import Profile
from firmware_py.preprocess.fast_packets import as_judged, for_messages
from firmware_py.preprocess.state import FAST_PERIOD_US
from training.data.signals import NUMBER, find_layout
from training.data.truth import Attack, Finding, incidents, judge
from training.evaluation import forgeries
from training.evaluation.cases import CaseReader
from training.evaluation.forgeries import (
    ATTACK_US,
    LEAD_US,
    ON_AN_ID,
    ON_THE_BUS,
    TAIL_US,
    Ranges,
    Stage,
)
from training.learning import threats
from training.learning.parallel import run_all
from training.learning.threats import GRADES, NOTHING, Claim

STRETCH_US = LEAD_US + ATTACK_US + TAIL_US
MAX_STRETCHES = 24
MAX_GAP_US = US // 2  # in the whole traffic of a stretch
MAX_PERIOD_US = 1_100_000  # a second, by any crystal
# An attack on a slow ID lasts this many periods. Such IDs often take a break, so a silence is long.
ATTACK_PERIODS, SILENT_PERIODS = 10, 36
LONG_STRETCH_US = LEAD_US + SILENT_PERIODS * MAX_PERIOD_US + TAIL_US
MIN_SHARE_HEARD = 0.8  # of an ID's frames in a stretch; with fewer, it starts or stops there
MIN_VALUES = 30  # of a number that is worth a lie
BUS_FACTOR = 5  # attacks on the whole bus are tried this many times as often as those on one ID
KIND_HEADER = ("attack", "found", "of", "share", "median delay ms", "noticed", "share noticed")


class Attempt(NamedTuple):
    kind: str
    can_id: int | None  # None: the whole bus
    delay_s: float | None  # until an alert; None if there was none
    noticed_s: float | None = None  # until an alert or an anomaly
    claimed: str | None = None  # the grade that the bundle's coverage promises for it, if any

    @property
    def grade(self) -> str:
        return ALERT if self.delay_s is not None else NOTHING if self.noticed_s is None else ANOMALY

    @property
    def falls_short(self) -> bool:
        return bool(self.claimed) and GRADES.index(self.grade) > GRADES.index(str(self.claimed))


@dataclass(frozen=True)
class Simulation:
    attempts: list[Attempt]
    stretches: int
    bus: str | None = None  # of a bundle with several

    def sentence(self) -> str:
        return (
            f"{f'[{self.bus}] ' if self.bus else ''}Simulated {len(self.attempts)} "
            f"attacks of {ATTACK_US / US:g} s, or longer on slow IDs, one at a time, in "
            f"{self.stretches} stretch(es) of the captures, on each ID that runs there with a "
            f"period of {MAX_PERIOD_US / US:g} s or less. A dash is an attack that does not apply. "
            "1+2/4 is one alert and two anomalies in four tries."
        )

    def by_kind(self) -> Iterator[list[object]]:
        """See KIND_HEADER."""
        for kind in (*ON_AN_ID, *ON_THE_BUS):
            if own := [attempt for attempt in self.attempts if attempt.kind == kind]:
                delays_s = _delays(own)
                delay_ms = round(1000 * median(delays_s)) if delays_s else None
                noticed = len(_noticed(own))
                found = [len(delays_s), len(own), f"{len(delays_s) / len(own):.0%}", delay_ms]
                yield [kind, *found, noticed, f"{noticed / len(own):.0%}"]

    def by_id(self) -> Iterator[list[object]]:
        """A column for each of ON_AN_ID: how many were found, of how many, and the median delay."""
        for can_id in sorted({a.can_id for a in self.attempts if a.can_id is not None}):
            own = [attempt for attempt in self.attempts if attempt.can_id == can_id]
            yield [format_id(can_id), *(_cell([a for a in own if a.kind == k]) for k in ON_AN_ID)]

    def by_claim(self) -> Iterator[list[object]]:
        """What the bundle's coverage says, beside what came. See CLAIM_HEADER."""
        for kind, claimed in product(THREAT_OF, GRADES):
            if own := [a for a in self.attempts if (a.kind, a.claimed) == (kind, claimed)]:
                came = Counter(attempt.grade for attempt in own)
                kept = f"{1 - sum(attempt.falls_short for attempt in own) / len(own):.0%}"
                yield [THREAT_OF[kind], claimed, *(came[grade] for grade in GRADES), kept]

    def broken_claims(self) -> dict[str, list[str]]:
        """By threat: the IDs on which every try raised less than was claimed."""
        tries = defaultdict[tuple[str, int], list[bool]](list)
        for attempt in self.attempts:
            if attempt.claimed in (ALERT, ANOMALY) and attempt.can_id is not None:
                tries[THREAT_OF[attempt.kind], attempt.can_id].append(attempt.falls_short)
        broken: dict[str, list[str]] = {}
        for threat, can_id in (key for key, short in tries.items() if all(short)):
            broken.setdefault(threat, []).append(format_id(can_id))
        return broken

    def claim_sentences(self) -> Iterator[str]:
        if any(attempt.claimed for attempt in self.attempts):
            yield (
                "The last table has the bundle's claims. A lie within a signal's limit is claimed "
                "to raise nothing, and an attack that is shorter than its claim needs is left out. "
                "A takeover is claimed only at most phases."
            )
        for threat, names in self.broken_claims().items():
            yield f"Every {threat} raised less than the bundle claims on: {' '.join(names)}"


ID_HEADER = ("ID", *ON_AN_ID)
CLAIM_HEADER = ("attack", "claimed", *GRADES, "as claimed or more")
THREAT_OF = {
    "inject": threats.INJECTION,
    "takeover": threats.TAKEOVER,
    "suspend": threats.SILENCE,
    "step": threats.FALSE_VALUE,
}


def _delays(attempts: list[Attempt]) -> list[float]:
    return [attempt.delay_s for attempt in attempts if attempt.delay_s is not None]


def _noticed(attempts: list[Attempt]) -> list[float]:
    delays_s = (a.delay_s if a.noticed_s is None else a.noticed_s for a in attempts)
    return [delay_s for delay_s in delays_s if delay_s is not None]


def _cell(attempts: list[Attempt]) -> str | None:
    found, noticed_s = len(_delays(attempts)), _noticed(attempts)
    anomalies = f"+{len(noticed_s) - found}" * (len(noticed_s) > found)
    delay = f" {median(noticed_s):.2f}s" if noticed_s else ""
    return f"{found}{anomalies}/{len(attempts)}{delay}" if attempts else None


def simulate(
    paths: Sequence[Path],
    profile: Profile,
    channel: str | None,
    entries: Sequence[Entry],
    tries: int,
    seed: int,
) -> Simulation:
    rng = np.random.default_rng(seed)
    bus, stretches = _usable_stretches(paths, channel, profile, STRETCH_US, rng)
    if not stretches:
        raise PirdError(
            f"the captures have no {STRETCH_US / US:g} s in which the bundle's vehicle is on and "
            "has no incident; give longer benign drives of that vehicle"
        )
    ids = profile.ids[(profile.ids["period_us"] > 0) & (profile.ids["period_us"] <= MAX_PERIOD_US)]
    targets: list[tuple[int | None, list[FrameBatch], int]] = [
        (None, stretches, BUS_FACTOR * tries)
    ]
    slow = ids["period_us"] > FAST_PERIOD_US
    long = _usable_stretches(paths, channel, profile, LONG_STRETCH_US, rng)[1] if slow.any() else []
    for row, is_slow in zip(ids, slow, strict=True):
        if own := _running(row, long * bool(is_slow)) or _running(row, stretches):
            targets.append((int(row["can_id"]), own, tries))
    claims = threats.claims(profile)
    jobs = [
        (
            for_messages(profile),
            Mutes(entries, bus),
            can_id,
            *rest,
            seed,
            {} if can_id is None else claims.get(can_id, {}),
        )
        for can_id, *rest in targets
    ]
    with progress.part(0.05, 1):
        found = run_all("simulating", _attack, jobs, len(jobs) > 1)
    return Simulation([attempt for attempts in found for attempt in attempts], len(stretches))


def _usable_stretches(
    paths: Sequence[Path],
    channel: str | None,
    profile: Profile,
    length_us: int,
    rng: np.random.Generator,
) -> tuple[str | None, list[FrameBatch]]:
    """With the name of their bus. Fast packets are whole messages in them."""
    period_us = profile.ids["period_us"]
    gap_us = max(MAX_GAP_US, 2 * int(period_us[period_us > 0].min(initial=US)))
    readers = (CaseReader(path, channel) for path in paths)
    judged = ((reader, as_judged(profile, reader.batches())) for reader in readers)
    sampled = _sample(
        ((r.bus, s) for r, batches in judged for s in _stretches(batches, length_us, gap_us)), rng
    )
    usable = [s for _, s in sampled if _is_usable(s, for_messages(profile))]
    return sampled[0][0] if sampled else None, usable


def _running(row: Array, stretches: list[FrameBatch]) -> list[FrameBatch]:
    """Those in which this row's ID runs throughout."""
    return [
        s
        for s in stretches
        if (s.can_id == row["can_id"]).sum() * row["period_us"] >= MIN_SHARE_HEARD * np.ptp(s.t_us)
    ]


def _stretches(batches: Iterable[FrameBatch], length_us: int, gap_us: int) -> Iterator[FrameBatch]:
    held: list[FrameBatch] = []
    for batch in batches:
        held += [batch[batch.is_data]] if batch.is_data.any() else []
        while held and held[-1].t_us[-1] - held[0].t_us[0] >= length_us:
            frames = FrameBatch.concatenate(held)
            end = int(np.argmax(frames.t_us - frames.t_us[0] >= length_us))
            gaps = (np.diff(frames.t_us[: end + 1]) > gap_us).nonzero()[0]
            if not len(gaps):
                yield frames[np.arange(end)]  # a copy, which does not keep the rest alive
            held = [frames[gaps[-1] + 1 if len(gaps) else end :]]


def _sample(
    items: Iterable[tuple[str, FrameBatch]], rng: np.random.Generator
) -> list[tuple[str, FrameBatch]]:
    """Each has the same chance, however many there are."""
    kept: list[tuple[str, FrameBatch]] = []
    for count, item in enumerate(items):
        if count < MAX_STRETCHES:
            kept.append(item)
        elif (place := rng.integers(count + 1)) < MAX_STRETCHES:
            kept[place] = item
    return kept


def _is_usable(frames: FrameBatch, profile: Profile) -> bool:
    """The vehicle is on throughout the attack's time, and there is no incident already."""
    engine, on = Engine(profile), []
    for part in frames.split_by_time(US):
        engine.feed(part)
        on.append(engine.vehicle_on)
    return all(on[2:]) and not (engine.counts.alerts or engine.counts.anomalies)


def _ranges(can_id: int, stretches: list[FrameBatch]) -> Ranges:
    """The ID's numbers as these drives show them, which owes nothing to the bundle."""
    own = FrameBatch.concatenate(frames[frames.can_id == can_id] for frames in stretches)
    if np.ptp(own.length) or not own.length[0]:
        return {}
    steps = (np.abs(np.diff(own.t_us)) <= 2 * MAX_PERIOD_US).nonzero()[0] + 1
    numbers = []
    for signal in find_layout(own.data[:, : own.length[0]], steps, []):
        values = np.unique(forgeries.read(signal, own.data))
        values = values[values != signal.missing]
        if signal.kind == NUMBER and signal.page is None and len(values) >= MIN_VALUES:
            numbers.append((signal, int(values[0]), int(values[-1])))
    return {can_id: numbers}


def _attack(
    profile: Profile,
    mutes: Mutes,
    can_id: int | None,
    stretches: list[FrameBatch],
    tries: int,
    seed: int,
    claims: Mapping[str, Claim],
) -> list[Attempt]:
    rng = np.random.default_rng([seed, 0 if can_id is None else can_id + 1])
    ranges, attempts = {} if can_id is None else _ranges(can_id, stretches), []
    for kind in ON_THE_BUS if can_id is None else ON_AN_ID:
        left = tries
        for choice in np.resize(rng.permutation(len(stretches)), max(tries, len(stretches))):
            stage = _fitted(Stage(stretches[choice], profile, ranges, rng), kind, can_id)
            if can_id is None or len(stage.own(can_id)):
                frames = (
                    ON_THE_BUS[kind](stage) if can_id is None else ON_AN_ID[kind](stage, can_id)
                )
                if frames is not None:
                    truth = Attack(kind, stage.start_us, stage.start_us + stage.attack_us, can_id)
                    finding = _finding(frames, truth, profile, mutes)
                    claim = claims.get(THREAT_OF.get(kind, ""))
                    claimed = claim and _claimed(claim, can_id, stage, frames)
                    delays_s = finding.delay_s, finding.noticed_s
                    attempts.append(Attempt(kind, can_id, *delays_s, claimed))
                    left -= 1
            if not left:
                break
    return attempts


def _claimed(claim: Claim, can_id: int | None, stage: Stage, forged: FrameBatch) -> str | None:
    """None if the attack was too short to try the claim. A lie within limits may raise nothing."""
    if stage.attack_us < claim.after_s * US:
        return None
    if not claim.steps:
        return claim.grade
    true, told = (payload_views(own[own.can_id == can_id].data) for own in (stage.frames, forged))
    for field, size, _ in claim.steps:
        if distance(field.read(true), field.read(told), 1 << field.width).max() > size:
            return claim.grade
    return NOTHING


def _fitted(stage: Stage, kind: str, can_id: int | None) -> Stage:
    """With an attack as long as the ID needs and the stretch allows, and no more frames."""
    periods = SILENT_PERIODS if kind == "suspend" else ATTACK_PERIODS
    needed_us = 0 if can_id is None else periods * stage.period_us(can_id)
    t_us = stage.frames.t_us
    attack_us = max(min(needed_us, int(t_us[-1]) - stage.start_us - TAIL_US), ATTACK_US)
    frames = stage.frames[t_us <= stage.start_us + attack_us + TAIL_US]
    return replace(stage, frames=frames, attack_us=attack_us)


def _finding(frames: FrameBatch, truth: Attack, profile: Profile, mutes: Mutes) -> Finding:
    engine, end_s = Engine(profile), int(frames.t_us[-1]) / US
    engine.mutes = mutes
    return judge(incidents(engine.scan([frames]), end_s), [truth], 0, end_s).findings[0]
