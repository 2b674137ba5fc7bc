"""Learns a vehicle's profile from benign captures."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from threadpoolctl import threadpool_limits

from firmware_py.checks import CHECKS
from firmware_py.errors import LogError
from firmware_py.frames import Array, format_id
from firmware_py.host import progress
from firmware_py.host.disk import scratch_folder
from firmware_py.logs.pulled import run_of_clip, run_of_drive
from firmware_py.model.profile import Profile
from training.data.cache import Capture
from training.data.corpus import sample_of
from training.data.dbc import Database
from training.data.fast_packets import as_messages
from training.detectors import Detector
from training.learners import learn_proofs, timing
from training.learning import forest, supplements
from training.learning.contradictions import find_contradictions
from training.learning.coverage import BUS_CHECKS
from training.learning.heldout import Misfire, alarms_on, dropped_by_id
from training.learning.options import Options
from training.learning.parallel import HEAVY_FRAMES, run_all
from training.learning.promotion import Promotion, held_out_table, promote
from training.learning.readiness import assess, with_verdict
from training.learning.reading import Source, log_sources, read_sources
from training.learning.rules import Rules, learn_rules
from training.learning.screening import Suspect, leave_out, screen
from training.learning.vehicles import Differences, differences
from training.learning.windows import Windows, collect
from training.simulator import training_drives

__all__ = ["Learned", "Source", "learn", "learn_from", "learn_simulated", "log_sources"]

SAMPLE_WINDOWS = 250_000
MOMENT_FRAMES = 1_000_000  # suffice for the moments, where no model is fitted on them
MIN_SECONDS = 4  # half of this goes by while the ECUs wake
MAX_ROUNDS = 3  # of learning; what is left out in one may have hidden an attack in another capture
# The jobs' labels, and about their per cent of the time on a few million frames.
STAGES = {"reading": 6, "sorting": 4, "states": 5, "timing": 8, "checks": 55}
STAGES |= {"sampling": 4, "screening": 7, "windows": 4, "the rest": 7}

SIMULATED = "Record your vehicle, and pass the logs with --benign: this bundle fits no real one."
FOR_STUDY = "Export without --paper: on other drives it raises thousands of false alerts an hour."


@dataclass(frozen=True)
class Learned:
    profile: Profile
    detector: Detector
    misfires: frozenset[Misfire]  # rules dropped for raising an alert on held-out traffic
    remarks: tuple[str, ...]  # where the DBC file and the traffic disagree
    suspects: tuple[Suspect, ...] = ()  # what the rest of the data would call an attack
    promotion: Promotion | None = None
    differences: Differences | None = None  # if the captures are of several vehicles


def learn(paths: Sequence[Path], options: Options, harmless: Sequence[Path] = ()) -> Learned:
    return learn_from(log_sources(paths, options.channel, harmless), options)


def learn_simulated(options: Options) -> Learned:
    sources = [
        Source.of(f"simulated drive {number}", frames)
        for number, frames in enumerate(training_drives(options.seed), 1)
    ]
    learned = learn_from(sources, options)
    origin = {**learned.profile.origin, "simulated": True}
    origin["readiness"] = with_verdict(origin["readiness"], [SIMULATED])
    return replace(learned, profile=replace(learned.profile, origin=origin))


def learn_from(sources: Sequence[Source], options: Options) -> Learned:
    """The order of the sources makes no difference."""
    database = Database(options.dbc) if options.dbc else None
    # One BLAS thread keeps sums in one order, and so the bundle the same on every run.
    with scratch_folder() as scratch, threadpool_limits(1), progress.stages(STAGES):
        captures, harmless = read_sources(sources, scratch, once=not options.paper)
        captures, fast = (captures, None) if options.paper else as_messages(captures)
        base, extra = supplements.split(captures)
        trained, base, suspects = _learn_screened(base, harmless, options, database, scratch)
        fitted, tables = _learn_model(trained, options)
        remarks = database.remarks(trained.corpus) if database else []
        extra, doubted = _screen_supplements(trained, extra, base, harmless, scratch)
        suspects += doubted
        unvouched = [s for s in suspects if not _is_in_a_harmless_clip(s, extra, harmless)]
        readiness, sisters = assess(trained, unvouched), differences(trained.corpus)
        rules = supplements.relax(trained, extra)
        tables |= rules.profile.tables
        tables["forest"]["threshold"] = fitted.model.threshold
        tables["proofs"] = learn_proofs(rules.corpus, tables, rules.calibration)
    if fast is not None and len(fast):
        tables["fast_packets"] = fast[np.isin(fast["can_id"], tables["ids"]["can_id"])]
    tables |= database.tables(tables["ids"]) if database else {}
    # What was left out or relaxed away has fired too, though no trial counted it.
    unseen = [(s.can_id, s.check) for s in suspects if s.left_out]
    unseen += {(m.can_id, m.check) for m in rules.misfires - trained.misfires} - set(unseen)
    tables["held_out"] = held_out_table(rules.tried, [r for r in unseen if r[1] not in BUS_CHECKS])
    misfires = frozenset(rules.misfires)
    origin = {**_origin(base, extra, suspects, options), "dropped": dropped_by_id(misfires)}
    origin["readiness"] = with_verdict(readiness, [FOR_STUDY]) if options.paper else readiness
    profile, promotion = Profile(options.checks, tables, fitted.model, origin, graded=True), None
    if not options.paper:
        profile, promotion = promote(profile, options.false_alerts_per_hour)
    found = misfires, tuple(remarks), tuple(unvouched), promotion, sisters
    return Learned(profile, fitted.detector, *found)


def _learn_screened(
    captures: list[Capture],
    harmless: set[str],
    options: Options,
    database: Database | None,
    scratch: Path,
) -> tuple[Rules, list[Capture], list[Suspect]]:
    """Learn again while something is left out. Returns the captures without that, too."""
    suspects: list[Suspect] = []
    for rounds_left in reversed(range(MAX_ROUNDS)):
        rules = learn_rules(captures, options, database)
        doubted = [alarm for alarm in rules.held_out if alarm.capture not in harmless]
        found = screen(doubted, captures, rules.calibration.enough_s)
        if not (rounds_left and any(suspect.left_out for suspect in found)):
            break
        suspects += [suspect for suspect in found if suspect.left_out]
        (folder := scratch / f"round-{rounds_left}").mkdir()
        captures = list(leave_out(captures, found, folder)) or _nothing_left(suspects[0])
    # Some healthy vehicles have such a habit, and would raise false alerts without it. So what
    # the held-out trials let pass is only named.
    doubted += find_contradictions(rules, harmless, scratch)
    named = screen(doubted, captures, rules.calibration.enough_s)
    return rules, captures, suspects + [suspect._replace(left_out=False) for suspect in named]


def _screen_supplements(
    rules: Rules, extra: list[Capture], base: list[Capture], harmless: set[str], scratch: Path
) -> tuple[list[Capture], list[Suspect]]:
    """Apart from the other captures, so that they cannot change what is learned from those."""
    if not (spans := supplements.whole_spans([c for c in extra if c.name not in harmless])):
        return extra, []
    proofs = learn_proofs(rules.corpus, rules.profile.tables, rules.calibration)
    profile = replace(rules.profile, tables={**rules.profile.tables, "proofs": proofs})
    alarms = alarms_on(profile, spans, rules.corpus.seconds)
    found = screen(alarms, [*base, *extra], rules.calibration.enough_s)
    (folder := scratch / "supplements").mkdir()
    return list(leave_out(extra, found, folder)), found


def _is_in_a_harmless_clip(suspect: Suspect, clips: list[Capture], harmless: set[str]) -> bool:
    """Its drive is learned as it would be without the clip, which then relaxes the rules."""
    run = run_of_drive(suspect.capture)
    own = (
        clip for clip in clips if run and run_of_clip(clip.name) == run and clip.name in harmless
    )
    return any(clip.first_us <= suspect.first_us <= clip.last_us for clip in own)


def _nothing_left(suspect: Suspect) -> NoReturn:
    raise LogError(
        f"nothing is left without what looks like an attack in {suspect.capture} "
        f"({suspect.text}); record for longer, or give it to --harmless"
    )


def _learn_model(rules: Rules, options: Options) -> tuple[forest.Fitted, dict[str, Array]]:
    """With the tables that every bundle has, whatever its checks."""
    corpus, heavy = rules.corpus, rules.corpus.frames > HEAVY_FRAMES
    spans = corpus.spans if options.paper else sample_of(corpus.spans, MOMENT_FRAMES)
    share = SAMPLE_WINDOWS / corpus.frames * options.paper
    jobs = [(span, corpus.ids, share, options.seed, options.paper) for span in spans]
    windows = Windows.merge(run_all("windows", collect, jobs, heavy))
    moments = windows.sums.moments(corpus.ids["can_id"])
    if len(windows.can_id) < forest.MIN_WINDOWS if options.paper else corpus.seconds < MIN_SECONDS:
        raise forest.too_few_windows(corpus.frames)
    tables = {"moments": moments, "forest": np.zeros(0, CHECKS["forest"].layout)}
    if options.paper:
        return forest.fit_published(windows, moments, options), tables
    tables["timing"] = timing.table(corpus, rules.calibration)
    return forest.fit_timing(corpus, tables["timing"], options), tables


def _origin(
    base: Sequence[Capture], extra: Sequence[Capture], suspects: Sequence[Suspect], options: Options
) -> dict[str, Any]:
    def describe(capture: Capture) -> dict[str, Any]:
        name, seconds = Path(capture.name).name, round(capture.seconds, 3)
        return {
            "name": name,
            "frames": capture.frames,
            "seconds": seconds,
            "digest": capture.digest,
            **capture.identity,
        }

    shown_by = Counter(can_id for capture in (*base, *extra) for can_id in capture.schedules)
    return {
        "detector": options.model,
        "seed": options.seed,
        "budget": options.false_alerts_per_hour,
        "simulated": False,
        "dbc": options.dbc.name if options.dbc else None,
        "captures": [describe(capture) for capture in base],
        "supplements": [describe(capture) for capture in extra],
        "captures_by_id": {format_id(can_id): shown_by[can_id] for can_id in sorted(shown_by)},
        "left_out": [
            {"name": Path(s.capture).name, "check": s.check, "seconds": list(s.seconds)}
            for s in suspects
            if s.left_out
        ],
    }
