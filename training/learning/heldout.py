"""Keeps only the rules that stay quiet on traffic that they were not learned from."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from firmware_py.can.fields import Field
from firmware_py.checks import CHECKS
from firmware_py.checks.base import BUS, NOTICE
from firmware_py.engine import Engine
from firmware_py.engine.debounce import Episode
from firmware_py.frames import Array
from firmware_py.model.profile import Profile
from training.data.corpus import Corpus
from training.learners import learn_tables
from training.learners.calibration import DEFAULT, Calibration

MIN_OVERLAP = 0.4  # less data may put a field's edges elsewhere


class Misfire(NamedTuple):
    """A rule that would have raised an alert on benign traffic."""

    check: str
    can_id: int
    field: Field | None


def trial(
    rest: Corpus, held_out: Corpus, checks: tuple[str, ...], calibration: Calibration = DEFAULT
) -> tuple[dict[str, Array], Counter[Misfire]]:
    """Learn from the rest, and count each rule's alerts on what was held out."""
    tables = learn_tables(rest, checks, calibration)
    state = {} if rest.groups is None else {"groups": rest.groups}
    profile = Profile(checks, {"ids": rest.ids, **state, **tables})
    misfires: Counter[Misfire] = Counter()

    def note(episode: Episode) -> None:
        armed = episode.can_id != BUS and not CHECKS[episode.check].lists_habits
        if armed and episode.rule.severity != NOTICE:
            misfires[Misfire(episode.check, episode.can_id, episode.evidence.field)] += 1

    for span in held_out.spans:
        engine = Engine(profile)
        engine.on_confirm = note
        for batch in span.batches():
            engine.feed(batch)
    return tables, misfires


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
