"""Learns a vehicle's profile from benign captures."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from firmware_py.errors import LogError
from firmware_py.frames import Array, FrameBatch
from firmware_py.host.disk import scratch_folder
from firmware_py.logs import read_log
from firmware_py.model.features import WINDOW
from firmware_py.model.profile import Profile
from training.data.cache import Capture, cache_capture
from training.data.corpus import Corpus, Span, cut_spans, partition_by_id
from training.data.dbc import Database
from training.data.schedule import Schedule, id_table
from training.detectors import Detector
from training.learners.calibration import Calibration
from training.learning import forest
from training.learning.groups import learn_groups
from training.learning.heldout import Misfire, disarm, over_budget, trial
from training.learning.options import Options
from training.learning.parallel import run_all
from training.learning.recorder import is_erratic
from training.learning.windows import Windows, collect
from training.simulator import training_drives

logger = logging.getLogger(__name__)

SAMPLE_WINDOWS = 250_000
MIN_SHARE_IN_COMMON = 0.5
HEAVY_BYTES = 20 << 20
HEAVY_FRAMES = 1_000_000
HEAVY_FRAMES_FOR_RULES = 50_000  # their workers start quickly, as they need no scikit-learn


class Source(NamedTuple):
    name: str
    batches: Callable[[], Iterable[FrameBatch]]
    size: int = 0  # bytes on disk, as a measure of the work

    @classmethod
    def of(cls, name: str, frames: FrameBatch) -> Source:
        return cls(name, partial(list, [frames]))


@dataclass(frozen=True)
class Learned:
    profile: Profile
    detector: Detector
    misfires: frozenset[Misfire]  # rules dropped for raising an alert on held-out traffic
    remarks: tuple[str, ...]  # where the DBC file and the traffic disagree


def learn(paths: Sequence[Path], options: Options) -> Learned:
    sources = [
        Source(str(path), partial(read_log, path, options.channel), _size(path)) for path in paths
    ]
    return learn_from(sources, options)


def learn_simulated(options: Options) -> Learned:
    sources = [
        Source.of(f"simulated drive {number}", frames)
        for number, frames in enumerate(training_drives(options.seed), 1)
    ]
    learned = learn_from(sources, options)
    origin = {**learned.profile.origin, "simulated": True}
    return replace(learned, profile=replace(learned.profile, origin=origin))


def learn_from(sources: Sequence[Source], options: Options) -> Learned:
    database = Database(options.dbc) if options.dbc else None
    # One BLAS thread keeps sums in one order, and so the bundle the same on every run.
    with scratch_folder() as scratch, threadpool_limits(1):
        captures = _read(sources, scratch)
        ids = id_table(_schedules(captures))
        heavy = sum(capture.frames for capture in captures) > HEAVY_FRAMES
        spans = run_all(
            "sorting", partition_by_id, [(span, ids) for span in cut_spans(captures)], heavy
        )
        corpus = Corpus(ids, tuple(spans), database.hints(ids) if database else {})
        layouts = {stream.can_id: stream.layout for stream in corpus.streams()}
        calibration = Calibration(options.false_alerts_per_hour, len(ids), is_erratic(corpus))
        corpus = replace(corpus, groups=learn_groups(corpus, calibration), layouts=layouts)
        rules = tuple(name for name in options.checks if name != "forest")
        tables, misfires, allowed = _learn_rules(corpus, rules, calibration)
        fitted = _learn_forest(corpus, options, allowed, heavy)
        remarks = database.remarks(corpus) if database else []
    tables |= database.tables(ids) if database else {}
    tables |= {} if corpus.groups is None else {"groups": corpus.groups}
    tables |= {"ids": ids, "moments": fitted.moments, "forest": fitted.table}
    profile = Profile(options.checks, tables, fitted.model, _origin(captures, options))
    return Learned(profile, fitted.detector, frozenset(misfires), tuple(remarks))


def _size(path: Path) -> int:
    return path.stat().st_size if path.is_file() else 0


def _read(sources: Sequence[Source], scratch: Path) -> list[Capture]:
    jobs = [(source, scratch / str(number)) for number, source in enumerate(sources)]
    captures = run_all("reading", _cache, jobs, sum(s.size for s in sources) > HEAVY_BYTES)
    longest = max(captures, key=lambda capture: capture.frames)
    for capture in captures:
        shared = len(capture.schedules.keys() & longest.schedules.keys())
        if shared < MIN_SHARE_IN_COMMON * min(len(capture.schedules), len(longest.schedules)):
            logger.warning(
                "%s has only %d IDs in common with %s; if it is of another bus, leave it out",
                *(capture.name, shared, longest.name),
            )
        if capture.clock_steps:
            logger.warning(
                "%s: the clock steps back %d time(s); each starts a new segment",
                *(capture.name, capture.clock_steps),
            )
        if capture.frames < WINDOW:
            raise LogError(
                f"{capture.name} is too short: {capture.frames} frames, where one window takes "
                f"{WINDOW}; leave it out, or record for longer"
            )
    return captures


def _cache(source: Source, stem: Path) -> Capture:
    return cache_capture(source.name, source.batches(), stem)


def _schedules(captures: Iterable[Capture]) -> dict[int, list[Schedule]]:
    schedules: dict[int, list[Schedule]] = {}
    for capture in captures:
        for can_id, parts in capture.schedules.items():
            schedules.setdefault(can_id, []).extend(parts)
    return schedules


def _learn_forest(corpus: Corpus, options: Options, allowed: int, heavy: bool) -> forest.Fitted:
    share = SAMPLE_WINDOWS / corpus.frames
    jobs = [(span, corpus.ids, share, options.seed, options.paper) for span in corpus.spans]
    windows = dict(zip(corpus.spans, run_all("windows", collect, jobs, heavy), strict=True))

    def merged(spans: Iterable[Span]) -> Windows:
        return Windows.merge([windows[span] for span in spans])

    fitted = forest.fit(corpus.ids, merged(corpus.spans), options)
    if fitted is None:
        raise forest.too_few_windows(corpus.frames)
    if options.paper or "forest" not in options.checks:
        return fitted
    folds = [(merged(rest.spans), held_out, options) for rest, held_out in corpus.folds()]
    runs = [run for found in run_all("thresholds", _fold_runs, folds, heavy) for run in found]
    return replace(fitted, table=forest.calibrate(fitted, runs, allowed))


def _fold_runs(rest: Windows, held_out: Corpus, options: Options) -> list[forest.Run]:
    fitted = forest.fit(held_out.ids, rest, options)
    return forest.held_out_runs(fitted, held_out) if fitted else []


def _learn_rules(
    corpus: Corpus, checks: tuple[str, ...], calibration: Calibration
) -> tuple[dict[str, Array], set[Misfire], int]:
    """The tables, the rules dropped from them, and the false alerts left for the forest."""
    allowed = calibration.allowed(corpus.seconds)
    if not checks:
        return {}, set(), allowed
    # The final rules are tried too, on their own traffic: a fold may not have had them all.
    splits = [(corpus, corpus), *corpus.folds()]
    jobs = [(rest, held_out, checks, calibration) for rest, held_out in splits]
    (tables, own), *folds = run_all("checks", trial, jobs, corpus.frames > HEAVY_FRAMES_FOR_RULES)
    misfires, allowed = over_budget(own | sum((found for _, found in folds), Counter()), allowed)
    return disarm(tables, misfires), misfires, allowed


def _origin(captures: Sequence[Capture], options: Options) -> dict[str, Any]:
    return {
        "detector": options.model,
        "seed": options.seed,
        "budget": options.false_alerts_per_hour,
        "simulated": False,
        "dbc": options.dbc.name if options.dbc else None,
        "captures": [
            {"name": Path(c.name).name, "frames": c.frames, "seconds": round(c.seconds, 3)}
            for c in captures
        ],
    }
