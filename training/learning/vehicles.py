"""Tells the vehicles of a training apart, and says in which IDs they differ."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from firmware_py.can import j1939
from firmware_py.can.transport import is_session
from firmware_py.checks.protocol.j1939.claims import MAKER_AND_FUNCTION, NAME_BYTES, SERIAL
from firmware_py.logs.pulled import DRIVES
from training.data.corpus import Corpus, Span
from training.data.schedule import ON_TIME, id_table, merge_schedules

_CLAIMS = j1939.PgnFilter(j1939.ADDRESS_CLAIM)

Serials = dict[tuple[int, int], frozenset[int]]  # by the claim's ID, and the maker and function


class Differences(NamedTuple):
    vehicles: list[str]  # each one's folder, or its first capture
    ids: dict[int, list[str]]  # what differs about each ID, as it is on each vehicle


class _Facts(NamedTuple):
    """Of one ID on one vehicle."""

    period_us: int = 0
    length: int | None = None  # None: it was not heard
    serials: frozenset[int] = frozenset()


def differences(corpus: Corpus) -> Differences | None:
    """Captures are of one vehicle if they share a folder, and no ECU's serial number differs."""
    vehicles = _vehicles(corpus)
    if len(vehicles) < 2:
        return None
    each = [_facts(replace(corpus, spans=tuple(spans))) for spans in vehicles.values()]
    told = {
        can_id: words
        for can_id in corpus.ids["can_id"].tolist()
        if (words := _told_apart(can_id, [facts.get(can_id, _Facts()) for facts in each]))
    }
    return Differences(list(vehicles), told)


def _vehicles(corpus: Corpus) -> dict[str, list[Span]]:
    found: list[tuple[PurePath, Serials, list[Span]]] = []
    by_capture: dict[str, list[Span]] = {}
    for span in corpus.spans:
        by_capture.setdefault(span.capture.name, []).append(span)
    for name, spans in by_capture.items():
        folder, own = PurePath(name).parent, _serials(replace(corpus, spans=tuple(spans)))
        folder = folder.parent if folder.name == DRIVES and folder.parent.name else folder
        for other_folder, known, others in found:
            if other_folder == folder and all(own[k] & known[k] for k in own.keys() & known):
                known |= own
                others += spans
                break
        else:
            found.append((folder, own, spans))
    shared = Counter(folder for folder, _, _ in found)
    return {str(f) if shared[f] == 1 else spans[0].capture.name: spans for f, _, spans in found}


def _serials(corpus: Corpus) -> Serials:
    serials: Serials = {}
    ids = corpus.ids["can_id"]
    for stream in corpus.streams(_CLAIMS(ids) & (ids & 0xFF < j1939.NO_ADDRESS)):
        claims = np.ascontiguousarray(stream.data[stream.lengths >= NAME_BYTES, :NAME_BYTES])
        for name in np.unique(claims.view("<u8")).tolist():
            key = stream.can_id, name & MAKER_AND_FUNCTION
            serials[key] = serials.get(key, frozenset()) | {name & SERIAL}
    return serials


def _facts(corpus: Corpus) -> dict[int, _Facts]:
    own = id_table(merge_schedules(span.schedules for span in corpus.spans))
    period_us, serials = dict(own[["can_id", "period_us"]].tolist()), _serials(corpus)
    return {
        stream.can_id: _Facts(
            period_us[stream.can_id],
            stream.length,
            frozenset().union(*(serials[key] for key in serials if key[0] == stream.can_id)),
        )
        for stream in corpus.streams()
    }


def _told_apart(can_id: int, each: Sequence[_Facts]) -> list[str]:
    """A few words for each vehicle, or none if they are alike."""
    heard = [facts for facts in each if facts.length is not None]
    periods_us = [facts.period_us for facts in heard if facts.period_us] or [0]
    if len({facts.serials for facts in heard}) > 1:
        words = [f"serial {' '.join(map(str, sorted(facts.serials)))}" for facts in each]
    elif is_session(np.array([can_id]), False)[0]:  # it is sent when somebody asks
        return []
    elif max(periods_us) > (1 + ON_TIME) * min(periods_us):
        words = [f"{f.period_us / 1000:.0f} ms" if f.period_us else "no schedule" for f in each]
    elif len({facts.length for facts in heard}) > 1:
        words = [f"{facts.length} bytes" for facts in each]
    elif len(heard) < len(each):
        words = ["present"] * len(each)
    else:
        return []
    return ["absent" if f.length is None else own for f, own in zip(each, words, strict=True)]
