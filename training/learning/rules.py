"""Learns every check from some captures, and tries the rules on held-out parts."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from firmware_py.frames import Array
from firmware_py.model.profile import Profile
from training.data.cache import Capture
from training.data.corpus import Corpus, Span, cut_spans, partition_by_id
from training.data.dbc import Database
from training.data.schedule import id_table, merge_schedules
from training.learners import silence, timing
from training.learners.calibration import Calibration
from training.learning.groups import learn_groups
from training.learning.heldout import (
    Alarm,
    Misfire,
    Tried,
    count_misfires,
    disarm,
    over_budget,
    trial,
)
from training.learning.options import Options
from training.learning.parallel import HEAVY_FRAMES, run_all

HEAVY_FRAMES_FOR_RULES = 50_000  # their workers start quickly, as they need no scikit-learn


@dataclass(frozen=True)
class Rules:
    corpus: Corpus
    calibration: Calibration
    profile: Profile  # without the model, and without the rules that misfired
    misfires: set[Misfire]
    allowed: int  # the false alerts that the budget has left
    held_out: list[Alarm]
    tried: Sequence[Tried] = ()  # each part that was held out


def learn_rules(captures: Sequence[Capture], options: Options, database: Database | None) -> Rules:
    ids = id_table(merge_schedules(capture.schedules for capture in captures))
    heavy = sum(capture.frames for capture in captures) > HEAVY_FRAMES
    spans = run_all("sorting", partition_by_id, [(s, ids) for s in cut_spans(captures)], heavy)
    corpus = Corpus(ids, tuple(spans), database.hints(ids) if database else {})
    layouts = {stream.can_id: stream.layout for stream in corpus.streams()}
    calibration = Calibration(options.false_alerts_per_hour, len(ids))
    groups = learn_groups(corpus)
    corpus = replace(corpus, groups=groups, layouts=layouts)
    checks = () if options.paper else options.checks
    if not options.paper:
        jobs = [(span, ids, timing.schedules(corpus), groups) for span in corpus.spans]
        corpus = replace(corpus, spans=tuple(run_all("timing", _measure, jobs, heavy)))
    tables, own, held_out, tried = _try(corpus, checks, calibration)
    counts: Counter[Misfire] = count_misfires(own) | count_misfires(held_out)
    misfires, allowed = over_budget(counts, calibration.allowed(corpus.seconds))
    profile = Profile(checks, {**disarm(tables, misfires), "ids": ids, "groups": groups})
    return Rules(corpus, calibration, profile, misfires, allowed, held_out, tried)


def _measure(span: Span, ids: Array, schedules: Array, groups: Array) -> Span:
    """What takes a pass over the traffic is measured once, for all the folds."""
    return replace(
        timing.measure(span, ids, schedules), silences=silence.measure(span, ids, groups)
    )


def _try(
    corpus: Corpus, checks: tuple[str, ...], calibration: Calibration
) -> tuple[dict[str, Array], list[Alarm], list[Alarm], list[Tried]]:
    """The tables, their alarms on their own traffic, and those of each fold's on what it held out.

    The final rules are tried too, because a fold may not have had them all.
    """
    if not checks:
        return {}, [], [], []
    splits = [(corpus, corpus), *corpus.folds()]
    jobs = [(rest, held_out, checks, calibration) for rest, held_out in splits]
    own, *folds = run_all("checks", _trial, jobs, corpus.frames > HEAVY_FRAMES_FOR_RULES)
    held_out = [alarm for _, alarms, _ in folds for alarm in alarms]
    return own[0], own[1], held_out, [part for _, _, tried in folds for part in tried]


def _trial(
    rest: Corpus, held_out: Corpus, checks: tuple[str, ...], calibration: Calibration
) -> tuple[dict[str, Array], list[Alarm], list[Tried]]:
    tried: list[Tried] = []
    tables, found = trial(rest, held_out, checks, calibration, tried)
    return tables, [alarm for alarms in found.values() for alarm in alarms], tried
