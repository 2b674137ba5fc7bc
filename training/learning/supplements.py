"""A gateway's clips of incidents, and short captures beside long ones. They only relax the rules.

Learned with the rest, such a capture would change the folds, the margins and the signals found,
and so could arm a rule that misfires on another drive.
"""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from firmware_py.checks.timing.clock import Clock
from firmware_py.frames import Array
from firmware_py.logs.pulled import run_of_clip
from firmware_py.model.profile import Profile
from firmware_py.preprocess.state import GROUPS
from training.data.cache import Capture
from training.data.corpus import Corpus, Span, partition_by_id
from training.data.schedule import id_table, merge_schedules
from training.learners import LEARNERS, learn_tables
from training.learning.heldout import Alarm, alarms_on, count_misfires, disarm
from training.learning.rules import Rules

logger = logging.getLogger(__name__)

MAX_SHORT_S = 15  # most checks have hardly started by then
MIN_BASE_S = 120  # with less in long captures, every second is needed to learn from


def split(captures: Sequence[Capture]) -> tuple[list[Capture], list[Capture]]:
    """The captures to learn from, and the supplements. A clip is one, whatever its length."""
    whole = [capture for capture in captures if not run_of_clip(capture.name)]
    if not whole:
        logger.warning("there are only clips of incidents, so they are learned from; add drives")
        return list(captures), []
    base = [capture for capture in whole if capture.seconds > MAX_SHORT_S]
    base = whole if sum(capture.seconds for capture in base) < MIN_BASE_S else base
    learned = {capture.stem for capture in base}
    return base, [capture for capture in captures if capture.stem not in learned]


def whole_spans(captures: Sequence[Capture]) -> tuple[Span, ...]:
    return tuple(Span(capture, 0, capture.frames) for capture in captures)


def relax(rules: Rules, supplements: Sequence[Capture]) -> Rules:
    """Their IDs become known, their habits allowed, and the rules that they break are dropped."""
    if not supplements:
        return rules
    tables = _with_ids(rules.profile.tables, supplements)
    spans = tuple(partition_by_id(span, tables["ids"]) for span in whole_spans(supplements))
    uniting = [name for name in tables if hasattr(LEARNERS.get(name), "unite")]
    seen = learn_tables(Corpus(tables["ids"], spans), uniting, rules.calibration)
    tables |= {name: LEARNERS[name].unite(tables[name], seen[name]) for name in uniting}
    profile, misfires = Profile(rules.profile.checks, tables), set(rules.misfires)
    # With one rule gone, another may take its place.
    while found := set(count_misfires(_on_each_id(alarms_on(profile, spans, 0.0)))):
        kept = disarm(profile.tables, found)
        if all(len(kept[name]) == len(table) for name, table in profile.tables.items()):
            break
        profile, misfires = replace(profile, tables=kept), misfires | found
    return replace(rules, profile=profile, misfires=misfires)


def _on_each_id(alarms: Iterable[Alarm]) -> Iterator[Alarm]:
    """A step of an ECU's clock names its first ID, though the rule of any may have raised it.

    Other alarms name the ID whose rule did. The IDs that they also list may have broken none.
    """
    for alarm in alarms:
        shared = alarm.can_ids if alarm.misfire.check == Clock.name else ()
        for can_id in (alarm.misfire.can_id, *shared):
            yield alarm._replace(misfire=alarm.misfire._replace(can_id=can_id))


def _with_ids(tables: Mapping[str, Array], supplements: Sequence[Capture]) -> dict[str, Array]:
    """A new ID gets no frames and no schedule, and so no rules."""
    new = id_table(merge_schedules(capture.schedules for capture in supplements))
    new = new[~np.isin(new["can_id"], tables["ids"]["can_id"])]
    new["frames"] = new["period_us"] = new["jitter_us"] = 0
    groups = np.zeros(len(new), GROUPS)
    groups["can_id"], groups["reacts"] = new["can_id"], True
    added = {"ids": new, "groups": groups}
    return {
        **tables,
        **{n: np.sort(np.concatenate([tables[n], rows])) for n, rows in added.items()},
    }
