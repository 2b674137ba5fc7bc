"""Finds the contradictions in the training data, however many of the captures show them.

An attack that is in two captures hides from the held-out trials, as each makes the other look
normal. But it leaves most moments alone. So short samples are learned apart, each ID keeps the
rules of the sample in which it behaved best, and all the data is scanned with those.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence, Set
from operator import itemgetter
from pathlib import Path

import numpy as np

from firmware_py.can.j1939 import NO_ADDRESS
from firmware_py.checks.presence.rogue import MIN_IDS_OF_AN_ECU
from firmware_py.checks.protocol.j1939.claims import MAKER_AND_FUNCTION, SERIAL
from firmware_py.checks.protocol.j1939.habits import Kind
from firmware_py.frames import Array
from firmware_py.model.features import WINDOW
from firmware_py.model.moments import GLOBAL_ID
from firmware_py.model.profile import Profile
from firmware_py.model.timing import SENDERS, limits
from training.data.cache import cache_capture
from training.data.corpus import Corpus, Span, partition_by_id
from training.data.schedule import ON_TIME, id_table
from training.data.stream import Hints, Stream
from training.learners import checksum, learn_proofs, learn_tables
from training.learners.calibration import Calibration
from training.learning.heldout import Alarm, alarms_on
from training.learning.parallel import run_all
from training.learning.rules import HEAVY_FRAMES_FOR_RULES, Rules
from training.learning.screening import is_unmistakable

SAMPLES = 8
SHORTEST_S, LONGEST_S = 8, 30  # of a sample; its first 2 s count for nothing
ON_ONE_ID = ("forest", "rate", "burst", "counter", "checksum")
ON_THE_BUS = ("flood", "unknown_ids", "rogue", "diagnostics", "j1939")

Tables = dict[str, Array]


def find_contradictions(rules: Rules, harmless: Set[str], scratch: Path) -> list[Alarm]:
    corpus, heavy = rules.corpus, rules.corpus.frames > HEAVY_FRAMES_FOR_RULES
    checks = tuple(name for name in rules.profile.checks if name in (*ON_ONE_ID, *ON_THE_BUS))
    jobs = [
        (span, scratch / f"sample-{number}", checks, rules.calibration)
        for number, span in enumerate(_samples(corpus))
    ]
    doubted = [span for span in corpus.spans if span.capture.name not in harmless]
    if not (checks and doubted and len(jobs) > 1):
        return []
    learned = run_all("sampling", _learn, jobs, heavy)
    samples = [tables for _, tables in learned]
    ids = np.union1d(_in_most([s["ids"]["can_id"] for s in samples]), _of_ecus(rules.profile))
    if not len(ids):
        return []
    tables = _strictest(samples, ids, rules.profile)
    if "checksum" in tables:
        tables["checksum"] = _wider_checksums(tables["checksum"], learned, rules)
    strictest = Profile(checks, tables, graded=True)
    found = run_all("screening", _alarms, [(strictest, span) for span in doubted], heavy)
    erratic = {can_id for can_id in ids.tolist() if _is_erratic(samples, can_id)}
    return [
        alarm
        for alarms in found
        for alarm in alarms
        if alarm.misfire.can_id not in erratic or is_unmistakable(alarm)
    ]


def _samples(corpus: Corpus) -> Iterator[Span]:
    """Evenly spread over the time, each within one capture."""
    captures = [span.capture for span in corpus.spans if not span.start]
    count = min(SAMPLES, int(corpus.seconds / SHORTEST_S))
    ends_s = np.cumsum([len(capture.by_second) for capture in captures])
    for number in range(count):
        middle_s = int((number + 0.5) * ends_s[-1] / count)
        capture = captures[place := int(ends_s.searchsorted(middle_s, side="right"))]
        edges, own_s = [*capture.by_second, capture.frames], len(capture.by_second)
        seconds = min(int(ends_s[-1]) // count, LONGEST_S, own_s)
        start_s = middle_s - (int(ends_s[place]) - own_s) - seconds // 2
        start_s = min(max(start_s, 0), own_s - seconds)
        if edges[start_s + seconds] - edges[start_s] >= WINDOW:
            yield Span(capture, edges[start_s], edges[start_s + seconds])


def _learn(
    span: Span, stem: Path, checks: tuple[str, ...], calibration: Calibration
) -> tuple[Corpus, Tables]:
    sample = cache_capture(span.capture.name, span.batches(), stem)
    ids = id_table(sample.schedules)
    corpus = Corpus(ids, (partition_by_id(Span(sample, 0, sample.frames), ids),))
    tables = learn_tables(corpus, checks, calibration)
    return corpus, {**tables, "ids": ids, "proofs": learn_proofs(corpus, tables, calibration)}


def _wider_checksums(rows: Array, samples: Sequence[tuple[Corpus, Tables]], rules: Rules) -> Array:
    """A checksum's rule covers only payloads like those that it was solved from. So it is solved
    again, from all the samples in which it held.
    """
    rows = rows.copy()
    for number, can_id in enumerate(rows["can_id"].tolist()):
        held = [corpus for corpus, tables in samples if len(_rows(tables, "checksum", can_id))]
        slots = [int(corpus.ids["can_id"].searchsorted(can_id)) for corpus in held]
        parts = [
            part
            for corpus, slot in zip(held, slots, strict=True)
            for partition in corpus.spans[0].partitions
            if len(part := partition.read(slot))
        ]
        stream = Stream.join(held[0].ids[slots[0]], parts, Hints())
        for row in checksum.learn(stream, rules.calibration):
            rows[number] = row
    return rows


def _alarms(profile: Profile, span: Span) -> list[Alarm]:
    """Seconds show nothing of how a vehicle behaves, so anomalies do not count."""
    return [alarm for alarm in alarms_on(profile, [span], 0.0) if alarm.alert or alarm.sustains]


def _in_most(samples: Sequence[Array]) -> Array:
    """The values that over half of the samples have."""
    values, counts = np.unique(np.concatenate(samples), return_counts=True)
    common: Array = values[2 * counts > len(samples)]
    return common


def _of_ecus(whole: Profile) -> Array:
    """IDs that start and stop with an ECU's worth of others, however seldom they run."""
    groups = whole.tables["groups"]
    members = np.bincount(groups["group"])[groups["group"]] * (groups["group"] > 0)
    can_ids: Array = groups["can_id"][(members >= MIN_IDS_OF_AN_ECU) | (groups["ignition"] > 0)]
    return can_ids


def _strictest(samples: Sequence[Tables], ids: Array, whole: Profile) -> Tables:
    """`whole` is from all the data, and gives what a short sample cannot know."""
    unsampled = {name: table[:0] for name, table in samples[0].items()} | {"ids": whole.ids}
    ranked = {can_id: _ranked(samples, can_id) for can_id in ids.tolist()}
    chosen = {can_id: own[0][1] if own else unsampled for can_id, own in ranked.items()}
    tables = {
        name: np.concatenate([_rows(sample, name, can_id) for can_id, sample in chosen.items()])
        for name in samples[0]
    }
    for name in set(ON_THE_BUS) & tables.keys():
        # Fuzzing in the data raises the whole's limit on new IDs. A sample has the least.
        bus = _rows(samples[0] if name == "unknown_ids" else whole.tables, name, GLOBAL_ID)
        if name in ("diagnostics", "j1939"):  # a habit must be one of most moments
            rows = _in_most([sample[name] for sample in samples])
            tables[name] = rows[np.isin(rows["can_id"], ids) & bool(len(whole.tables[name]))]
        if name == "j1939":
            tables[name] = _with_changing_names(tables[name], whole.tables[name])
        tables[name] = np.concatenate([tables[name], bus])
    groups = whole.tables["groups"]
    return {**tables, "groups": groups[np.isin(groups["can_id"], ids)]}


def _with_changing_names(habits: Array, whole: Array) -> Array:
    """One ECU may fill in its NAME in steps. Other NAMEs go, as a thief's may be among them."""
    names = whole[whole["kind"] == Kind.NAME]
    ecus = names["value"] & np.uint64(MAKER_AND_FUNCTION | SERIAL)
    _, ecu, counts = np.unique(ecus, return_inverse=True, return_counts=True)
    contested = (names["can_id"] & 0xFF == NO_ADDRESS).any()
    kept = names[(counts[ecu] > 1) & ~contested]
    return np.concatenate([habits[habits["kind"] != Kind.NAME], kept])


def _rows(tables: Mapping[str, Array], name: str, can_id: int) -> Array:
    return np.asarray(tables[name][tables[name]["can_id"] == can_id])


def _is_erratic(samples: Sequence[Tables], can_id: int) -> bool:
    """Its best sample is an exception, so only what lasts says anything."""
    merits = [merit for merit, _ in _ranked(samples, can_id)]
    return bool(merits) and 2 * merits.count(merits[0]) < len(merits)


def _ranked(samples: Sequence[Tables], can_id: int) -> list[tuple[object, Tables]]:
    """Those that have the ID, each after its merit. The best has the ID's usual period, and then
    the most and the tightest rules.
    """
    having = [sample for sample in samples if len(_rows(sample, "ids", can_id))]
    periods_us = [int(_rows(sample, "ids", can_id)["period_us"][0]) for sample in having]
    usual_us = np.median(list(filter(None, periods_us)) or [0])

    def merit(sample: Tables, period_us: int) -> tuple[float, ...]:
        slack = 0.0
        if "timing" in sample:
            timing = _rows(sample, "timing", can_id)
            slack = limits(timing)[:, SENDERS].sum() + timing["on_events"].sum()
        usual = abs(period_us - usual_us) <= ON_TIME * usual_us
        return usual, len(_rows(sample, "proofs", can_id)), -round(slack)

    return sorted(
        zip(map(merit, having, periods_us), having, strict=True), key=itemgetter(0), reverse=True
    )
