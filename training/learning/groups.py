"""What training shows of changes of state: which IDs start and stop together, and which react."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from firmware_py.frames import US, Array
from firmware_py.preprocess.conditions import SETTLE_US
from firmware_py.preprocess.state import GROUPS, fast_ids
from training.data.corpus import Corpus, Span
from training.learning.parallel import HEAVY_FRAMES, run_all

TOGETHER_US = 600_000  # between one ID's start or stop and the next one's, in one change
MIN_GROUP = 2
SLICES = 6  # seconds around a change, in each of which an unaffected payload does the same
MAX_CHANGES = 32  # of one span, whose payloads are looked at


class Event(NamedTuple):
    """IDs that started together, or stopped together."""

    t_us: int
    slots: list[int]
    key: bool  # the vehicle came on or went off with them


def learn_groups(corpus: Corpus) -> Array:
    table, fast = np.zeros(len(corpus.ids), GROUPS), fast_ids(corpus.ids)
    table["can_id"], table["reacts"] = corpus.ids["can_id"], ~fast  # too slow to tell
    took_part: list[list[int]] = [[] for _ in table]
    number = 0
    jobs = [(span, corpus.ids) for span in corpus.spans]
    for events, reacts in run_all("states", _changes, jobs, corpus.frames > HEAVY_FRAMES):
        table["reacts"] |= reacts
        for event in events:
            number += 1
            table["ignition"][event.slots] |= event.key
            for slot in event.slots:
                took_part[slot].append(number)
    alike: dict[tuple[int, ...], list[int]] = {}
    for slot, numbers in enumerate(took_part):
        alike.setdefault(tuple(numbers), []).append(slot)
    groups = [slots for numbers, slots in alike.items() if numbers and len(slots) >= MIN_GROUP]
    for group, slots in enumerate(groups, 1):
        table["group"][slots] = group
    return table


def _changes(span: Span, ids: Array) -> tuple[list[Event], Array | bool]:
    """The span's events, and by slot whether the payload reacts to them."""
    events = [event for event in _events(span, ids) if len(event.slots) >= MIN_GROUP]
    times_us = np.array([event.t_us for event in events[:MAX_CHANGES]])
    return events, bool(events) and _reactions(span, ids, times_us)


def _events(span: Span, ids: Array) -> Iterator[Event]:
    """Waking is no event, nor is the span's beginning: every ID starts then."""
    fast, before = fast_ids(ids), np.zeros((1, len(ids)), bool)
    moves: dict[bool, list[tuple[int, int]]] = {True: [], False: []}  # by whether it is a start
    keys_us, first_us = [], None
    for traffic in span.traffic(ids):
        present = np.vstack([before, traffic.present & fast])
        before, t_us = present[-1:], traffic.frames.t_us
        first_us = t_us[0] if first_us is None else first_us
        awake = (traffic.awake & (t_us - first_us >= SETTLE_US))[traffic.polls, None]
        for poll, slot in zip(*((present[1:] != present[:-1]) & awake).nonzero(), strict=True):
            moves[bool(present[poll + 1, slot])].append((int(t_us[traffic.polls[poll]]), int(slot)))
        keys_us += [int(t_us[c.position]) for c in traffic.changes]
    for found in moves.values():
        rows = np.array(found, np.int64).reshape(-1, 2)
        for part in np.split(rows, (np.diff(rows[:, 0]) > TOGETHER_US).nonzero()[0] + 1):
            if len(part):
                key = any(part[0, 0] <= t_us <= part[-1, 0] for t_us in keys_us)
                yield Event(int(part[0, 0]), np.unique(part[:, 1]).tolist(), key)


def _reactions(span: Span, ids: Array, times_us: Array) -> Array:
    """By slot: some bit flips in one of the seconds around a change, and not in another."""
    flips = np.zeros((len(times_us), SLICES, len(ids)), np.uint64)
    latest = np.zeros(len(ids), np.uint64)
    for traffic in span.traffic(ids):
        known = traffic.known
        words = np.bitwise_xor.reduce(np.ascontiguousarray(known.frames.data).view("<u8"), axis=1)
        flipped = (words ^ known.previous(words, latest)) * (traffic.gap_us < SETTLE_US)
        second = (known.frames.t_us - times_us[:, None]) // US + SLICES // 2  # (changes, frames)
        change, row = ((second >= 0) & (second < SLICES)).nonzero()
        np.bitwise_or.at(flips, (change, second[change, row], known.slot[row]), flipped[row])
    reacts: Array = (flips != flips[:, :1]).any(axis=(0, 1))
    return reacts
