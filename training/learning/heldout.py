"""Keeps only the rules that stay quiet on traffic that they were not learned from."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from firmware_py.can.fields import Field
from firmware_py.checks.base import BUS
from firmware_py.engine import Engine
from firmware_py.engine.incidents import Episode
from firmware_py.frames import Array
from firmware_py.model.profile import Profile
from training.data.corpus import Corpus
from training.learners import learn_tables

MIN_OVERLAP = 0.4  # less data may put a field's edges elsewhere


class Misfire(NamedTuple):
    """A rule that would have raised an alert on benign traffic."""

    check: str
    can_id: int
    field: Field | None


def trial(
    rest: Corpus, held_out: Corpus, checks: tuple[str, ...]
) -> tuple[dict[str, Array], set[Misfire]]:
    """Learn from the rest, and run the gateway's own engine over what was held out."""
    tables = learn_tables(rest, checks)
    profile = Profile(checks, {"ids": rest.ids, **tables})
    misfires = set()

    def note(episode: Episode) -> None:
        if episode.can_id != BUS:
            misfires.add(Misfire(episode.check, episode.can_id, episode.evidence.field))

    for span in held_out.spans:
        engine = Engine(profile)
        engine.incidents.on_confirm = note
        for batch in span.batches():
            engine.feed(batch)
    return tables, misfires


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
