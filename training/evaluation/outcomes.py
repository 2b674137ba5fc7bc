"""Runs the product's own engine over captures, and adds up how it did."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median
from typing import TypeVar

import numpy as np

from firmware_py.config.suppress_file import Entry
from firmware_py.decide.mutes import Mutes
from firmware_py.engine import Engine
from firmware_py.errors import PirdError
from firmware_py.events import Event
from firmware_py.frames import US, format_id
from firmware_py.host import progress
from firmware_py.logs.pulled import is_repeated, run_of_clip
from firmware_py.model.profile import Profile
from firmware_py.preprocess.fast_packets import Assembler
from training.data import road
from training.data.rates import poisson_upper_bound
from training.data.truth import GRACE_S, Attack, Incident, Verdict, incidents, judge
from training.evaluation.cases import Case, CaseReader, buses_in, load_case
from training.evaluation.excerpts import MAX_PLOTS, Excerpts
from training.learning.cluster import for_workers
from training.learning.options import Options
from training.learning.parallel import run_each

T = TypeVar("T")

HEAVY_BYTES = 20 << 20


@dataclass(frozen=True)
class Outcome:
    case: Case
    profile: Profile
    verdict: Verdict
    notices: list[Event]
    unjudged: str | None  # why alerts were off, if they were
    asleep_s: float = 0.0
    muted: int = 0  # flags, by the suppression file
    bus: str | None = None  # of a bundle with several
    path: Path | None = None
    heard: frozenset[int] = frozenset()  # the IDs of the suppression file that the traffic has

    @property
    def awake_s(self) -> float:
        """Of the benign time. A sleeping bus shows nothing about false alerts."""
        return max(self.verdict.benign_s - self.asleep_s, 0.0)


@dataclass(frozen=True)
class Evaluation:
    method: str  # where the profiles came from, as a sentence
    outcomes: list[Outcome]

    def rows(self) -> Iterator[list[object]]:
        """One for each attack, and for each capture without any. See HEADER."""
        for outcome in self.outcomes:
            case, verdict = outcome.case, outcome.verdict
            false = len(verdict.false_alerts) if case.labelled else None
            anomalies = len(verdict.anomalies)
            for finding in verdict.findings:
                target = finding.attack.can_id
                yield [
                    *(
                        case.name,
                        finding.attack.kind,
                        "bus" if target is None else format_id(target),
                    ),
                    finding.reason or (None if finding.noticed_by else "MISSED"),
                    *(_ms(finding.delay_s), finding.alerts, false),
                    *(finding.noticed_by, _ms(finding.noticed_s), anomalies),
                ]
            if not verdict.findings:
                kind = "none" if case.labelled else "unknown"
                alerts = len(verdict.false_alerts)
                yield [case.name, kind, None, None, None, alerts, false, None, None, anomalies]

    def sentences(self) -> Iterator[str]:
        """The verdict. Time during which alerts were off shows nothing about false ones."""
        judged = [outcome for outcome in self.outcomes if not outcome.unjudged]
        for why in dict.fromkeys(filter(None, (outcome.unjudged for outcome in self.outcomes))):
            names = [outcome.case.name for outcome in self.outcomes if outcome.unjudged == why]
            others = f" and {len(names) - 1} more" * (len(names) > 1)
            yield f"Alerts were off in {names[0]}{others}: {why}."
        if muted := sum(outcome.muted for outcome in self.outcomes):
            yield f"The suppression file muted {muted:,} flag(s)."
        findings = [finding for o in self.outcomes for finding in o.verdict.findings]
        if findings:
            delays_s = [f.delay_s for f in findings if f.delay_s is not None]
            delay = f", after a median of {1000 * median(delays_s):,.0f} ms" if delays_s else ""
            yield f"Found {len(delays_s)} of {len(findings)} attacks{delay}."
            if more := sum(f.delay_s is None and f.noticed_s is not None for f in findings):
                yield f"{more} more gave only an anomaly, so {len(delays_s) + more} were noticed."
        benign = [o for o in judged if o.case.labelled and not o.case.twin]
        benign = benign or [o for o in judged if o.case.labelled]
        if seconds := awake_s(benign):
            false = sum(len(outcome.verdict.false_alerts) for outcome in benign)
            yield (
                f"{false} false alert(s) in {seconds:,.0f} s of benign traffic: "
                f"{_rate(false, seconds)} "
                f"In alarm {sum(o.verdict.alarm_s for o in benign) / seconds:.2%} of that time."
            )
            yield from _anomalies(benign, seconds)
        if unlabelled := [o for o in judged if not o.case.labelled]:
            count = sum(len(o.verdict.false_alerts) for o in unlabelled)
            seconds = max(awake_s(unlabelled), 1e-3)
            yield (
                f"{count} alert(s) in {seconds:,.0f} s of traffic without labels. If it is "
                f"benign, the false alerts are {_rate(count, seconds)}"
            )
            yield from _anomalies(unlabelled, seconds)

    @property
    def benign(self) -> list[Outcome]:
        """Those whose false alerts count, taking traffic without labels for benign."""
        judged = [outcome for outcome in self.outcomes if not outcome.unjudged]
        return [outcome for outcome in judged if not outcome.case.twin] or judged

    def false_alert_rows(self) -> Iterator[list[object]]:
        """By check and ID. See FALSE_HEADER."""
        benign = self.benign
        false, anomalies = (Counter[tuple[str | None, str, str]]() for _ in range(2))
        for outcome in benign:
            for incident in (*outcome.verdict.false_alerts, *outcome.verdict.anomalies):
                key = outcome.bus, incident.alert["reason"], incident.alert["can_id"] or "bus"
                (false if incident.is_alert else anomalies)[key] += 1
        for key, _ in sorted((false + anomalies).items(), key=lambda n: (-false[n[0]], -n[1])):
            (bus, check, can_id), count = key, false[key]
            hours = max(sum(o.awake_s for o in benign if o.bus == bus), 1e-3) / 3600
            name, bound = f"[{bus}] {can_id}" if bus else can_id, poisson_upper_bound(count)
            yield [check, name, count, count / hours, bound / hours, anomalies[key]]


def _anomalies(outcomes: list[Outcome], seconds: float) -> Iterator[str]:
    if any(outcome.profile.graded for outcome in outcomes):
        count = sum(len(outcome.verdict.anomalies) for outcome in outcomes)
        yield f"Anomalies in that time: {count}, or {count * 3600 / seconds:,.1f} an hour."


def _ms(time_s: float | None) -> int | None:
    return None if time_s is None else round(1000 * time_s)


def awake_s(outcomes: list[Outcome]) -> float:
    """Buses run at the same time, so the longest counts."""
    buses = {outcome.bus for outcome in outcomes}
    return max((sum(o.awake_s for o in outcomes if o.bus == bus) for bus in buses), default=0.0)


def _rate(count: int, seconds: float) -> str:
    bound = poisson_upper_bound(count) * 3600 / seconds
    return (
        f"{count * 3600 / seconds:,.1f} an hour, and fewer than {bound:,.1f} with 95% confidence."
    )


HEADER = (
    *("capture", "attack", "on", "found by", "delay ms", "alerts", "false alerts"),
    *("noticed by", "after ms", "benign anomalies"),
)
FALSE_HEADER = ("check", "ID", "false alerts", "an hour", "95% bound", "anomalies")


def run_case(case: Case, profile: Profile, entries: Sequence[Entry] = ()) -> Outcome:
    engine = Engine(profile)
    engine.mutes = Mutes(entries)
    return _outcome(case, profile, engine, list(engine.scan([case.frames])), 0.0)


def run_log(
    path: Path, profile: Profile, channel: str | None, entries: Sequence[Entry], plots: int
) -> Outcome:
    """Streams the capture. Its case holds only the frames around the first `plots` alerts."""
    reader, engine, excerpts, events = (
        CaseReader(path, channel),
        Engine(profile),
        Excerpts(plots),
        [],
    )
    engine.mutes = Mutes(entries, reader.bus)
    assembler = Assembler.of(profile)  # the plots show what the checks saw
    for frames in reader.batches():
        events += (found := engine.feed(frames))
        excerpts.see(assembler(frames) if assembler else frames, found)
    events += engine.finish()
    case = reader.case(excerpts.frames())
    return replace(_outcome(case, profile, engine, events, reader.asleep_us / US), path=path)


def _outcome(
    case: Case, profile: Profile, engine: Engine, events: list[Event], asleep_s: float
) -> Outcome:
    start_s, end_s = case.span_s
    verdict = judge(incidents(events, end_s), case.attacks, start_s, end_s)
    notices = [event for event in events if event["event"] == "notice"]
    unjudged = engine.unjudged
    if any(notice["reason"] == "bundle_mismatch" for notice in notices):
        unjudged = "the bundle is for another bus"
    muted, heard = engine.mutes.counts.total(), frozenset(engine.mutes.heard)
    return Outcome(case, profile, verdict, notices, unjudged, asleep_s, muted, heard=heard)


def with_bundle(
    paths: Sequence[Path], profile: Profile, channel: str | None, entries: Sequence[Entry] = ()
) -> Evaluation:
    return with_buses(paths, {None: profile}, channel, entries)


def _run_buses(
    path: Path,
    profiles: Mapping[str | None, Profile],
    channel: str | None,
    entries: Sequence[Entry],
) -> list[Outcome]:
    """The outcomes come without their profiles, which the caller has."""
    outcomes = []
    for bus in progress.each(buses_in(path, profiles, channel)):
        outcome = run_log(path, profiles[bus], bus or channel, entries, MAX_PLOTS)
        case = replace(outcome.case, name=f"{outcome.case.name} [{bus}]") if bus else outcome.case
        outcomes.append(replace(outcome, case=case, profile=Profile((), {}), bus=bus, path=path))
    return _each_attack_once(outcomes, profiles)


def _each_attack_once(
    outcomes: list[Outcome], profiles: Mapping[str | None, Profile]
) -> list[Outcome]:
    """A label without a channel belongs to the bus that found it, or else to one with its ID."""
    claims: dict[Attack, list[tuple[float, bool, int]]] = {}
    for number, outcome in enumerate(outcomes):
        trained = profiles[outcome.bus].ids["can_id"]
        for finding in outcome.verdict.findings:
            delay_s = np.inf if finding.noticed_s is None else finding.noticed_s
            foreign = finding.attack.can_id not in trained.tolist()
            claims.setdefault(finding.attack, []).append((delay_s, foreign, number))
    kept = []
    for number, outcome in enumerate(outcomes):
        own = [f for f in outcome.verdict.findings if min(claims[f.attack])[-1] == number]
        kept.append(replace(outcome, verdict=replace(outcome.verdict, findings=own)))
    return kept


def _without_repeats(outcome: Outcome, earlier: list[Outcome]) -> Outcome:
    """The clips of one run may overlap, and an incident that is in two counts once."""
    if not (run := run_of_clip(str(outcome.path))):
        return outcome
    same_run = (o for o in earlier if o.bus == outcome.bus and run_of_clip(str(o.path)) == run)
    told = [incident.alert for other in same_run for incident in other.verdict.incidents]

    def is_new(incident: Incident) -> bool:
        keys = ("event", "can_id", "reason")
        near = (event for event in told if abs(event["t"] - incident.start_s) <= GRACE_S)
        return not any(all(event[key] == incident.alert[key] for key in keys) for event in near)

    verdict = outcome.verdict
    lists = verdict.incidents, verdict.false_alerts, verdict.anomalies
    found, false, anomalies = (list(filter(is_new, own)) for own in lists)
    verdict = replace(verdict, incidents=found, false_alerts=false, anomalies=anomalies)
    return replace(outcome, verdict=verdict)


def with_buses(
    paths: Sequence[Path],
    profiles: Mapping[str | None, Profile],
    channel: str | None,
    entries: Sequence[Entry],
) -> Evaluation:
    """An outcome for each bus of each capture."""
    jobs = [(for_workers(path), profiles, channel, entries) for path in paths]
    heavy = sum(path.stat().st_size for path in paths if path.is_file()) > HEAVY_BYTES
    outcomes, plots, spans = list[Outcome](), MAX_PLOTS, list[tuple[str, float, float]]()
    for found in run_each("evaluating", _run_buses, jobs, heavy):
        for outcome in found:
            case = outcome.case
            spans.append((str(outcome.path), *case.span_s))
            if is_repeated(str(outcome.path), case.span_s[1], spans):  # drives come first
                continue
            outcome = _without_repeats(outcome, outcomes)
            count = len(outcome.verdict.incidents)
            if plots <= 0 or not count:  # no plot will need its frames
                ends = np.array([case.frames.t_us.argmin(), case.frames.t_us.argmax()])
                case = replace(case, frames=case.frames[ends])
            outcomes.append(replace(outcome, case=case, profile=profiles[outcome.bus]))
            plots -= count
    profile = next(iter(profiles.values()))
    trained = {str(c.get("name")).partition(".")[0] for c in profile.origin.get("captures", [])}
    method = "Evaluated with the bundle given."
    if any(
        o.case.name.partition(".")[0].removesuffix(road.MASQUERADE) in trained for o in outcomes
    ):
        method += " It was trained on captures of the same names, which flatters it."
    if any(run_of_clip(str(outcome.path)) for outcome in outcomes):
        method += " Clips are saved for their incidents, so their rates say nothing of a vehicle."
    return Evaluation(method, outcomes)


def on_road(
    root: Path, options: Options, entries: Sequence[Entry] = (), graded: bool = True
) -> Evaluation:
    from training.learning.learn import Source, learn, learn_from

    captures = road.attack_captures(root)
    if ambient := road.ambient_logs(root):
        with progress.part(0, 0.9):
            profile = replace(learn(ambient, options).profile, graded=graded)
        with progress.part(0.9, 1):
            outcomes = [
                run_log(c.path, profile, None, entries, MAX_PLOTS) for c in progress.each(captures)
            ]
        return Evaluation(f"Trained on ROAD's {len(ambient)} ambient captures.", outcomes)
    with progress.part(0, 0.02):
        cases = {capture: load_case(capture.path) for capture in progress.each(captures)}
    benign = {capture.recording: case.before_attacks for capture, case in reversed(cases.items())}
    if len(benign) < 2:
        raise PirdError(f"{root} has one recording and no ambient ones; add some, or give --bundle")
    outcomes = []
    for recording in progress.each(sorted(benign)):
        others = [Source.of(name, benign[name]) for name in sorted(benign) if name != recording]
        profile = replace(learn_from(others, options).profile, graded=graded)
        outcomes += [
            replace(run_case(cases[c], profile, entries), path=c.path)
            for c in captures
            if c.recording == recording
        ]
    method = "Each recording is judged after training on what precedes the attack in the others."
    return Evaluation(method, outcomes)
