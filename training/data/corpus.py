"""Benign traffic to learn from: replayed in order, or one ID at a time, and cut into folds."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from firmware_py.engine import MAX_BATCH
from firmware_py.frames import Array, FrameBatch
from firmware_py.host import progress
from firmware_py.preprocess.router import Router
from firmware_py.preprocess.timeline import Timeline
from firmware_py.preprocess.traffic import Traffic
from training.data.cache import PIECE_FRAMES, Capture
from training.data.schedule import Schedule, id_table, measure_schedules, merge_schedules
from training.data.signals import Signal
from training.data.stream import Hints, Stream
from training.data.usage import Usage, UsageMeter

FOLDS = 4
PARTITION_FRAMES = 1 << 18
MAX_STREAM_BYTES = 16 << 20  # of one ID's payloads; past it, whole partitions are left out evenly


@dataclass(frozen=True)
class Partition:
    """A file of consecutive frames regrouped by slot, with what the router said of each."""

    path: Path
    layout: np.dtype[Any]
    edges: Array  # (slots + 1,) where each slot's rows begin

    def read(self, slot: int) -> Array:
        start, stop = self.edges[slot : slot + 2]
        return np.fromfile(
            self.path, self.layout, stop - start, offset=start * self.layout.itemsize
        )


class TimingSeen(NamedTuple):
    """What a span shows of the timing model's features. The first four are by slot."""

    period_us: Array  # that it was measured with
    powers: Array  # (3, slots, features) the count, the sum and the sum of squares
    worst: Array
    clock_polls: Array  # at which the phase could be measured
    slot: Array  # of each window of a sample
    features: Array


@dataclass(frozen=True, eq=False)
class Span:
    """A whole capture, or a block of time from the only one."""

    capture: Capture
    start: int
    stop: int
    partitions: tuple[Partition, ...] = ()
    schedules: Mapping[int, list[Schedule]] = field(default_factory=dict)  # once it is partitioned
    timing: TimingSeen | None = None  # once that has been measured
    usage: Usage = field(default_factory=Usage)  # once it is partitioned
    silences: Array | None = None  # (2, slots) the longest, once they have been measured

    def batches(self) -> Iterator[FrameBatch]:
        done = 0
        for piece in self.capture.read(self.start, self.stop):
            for batch in piece.split(MAX_BATCH):
                yield batch
                progress.report((done := done + len(batch)) / (self.stop - self.start))

    def traffic(self, ids: Array, groups: Array | None = None) -> Iterator[Traffic]:
        """The span as the engine's checks would see it."""
        timeline, router, first = Timeline(), Router(ids, groups), True
        for batch in self.batches():
            for stretch in timeline.stretches(batch):
                if first or stretch.leap_us:
                    begin = router.join_in if first and self.start else router.restart
                    begin(int(stretch.frames.t_us[0]))
                first = False
                yield router(stretch.frames, stretch.behind)


@dataclass(frozen=True)
class Corpus:
    ids: Array
    spans: tuple[Span, ...]
    hints: Mapping[int, Hints] = field(default_factory=dict)
    groups: Array | None = None  # once they have been learned
    layouts: Mapping[int, tuple[Signal, ...]] = field(default_factory=dict)  # likewise
    shared: dict[str, Array] = field(default_factory=dict, init=False)  # that several learners need

    @property
    def frames(self) -> int:
        return sum(span.stop - span.start for span in self.spans)

    @property
    def seconds(self) -> float:
        return sum(s.capture.seconds * (s.stop - s.start) / s.capture.frames for s in self.spans)

    def streams(self, chosen: Array | None = None) -> Iterator[Stream]:
        """Of every ID, or of those that are `chosen`, by slot."""
        for slot in range(len(self.ids)) if chosen is None else chosen.nonzero()[0].tolist():
            row = self.ids[slot]
            partitions = [
                partition
                for span in self.spans
                for partition in span.partitions
                if partition.edges[slot + 1] > partition.edges[slot]
            ]
            size = sum(
                (s.edges[slot + 1] - s.edges[slot]) * s.layout["data"].itemsize for s in partitions
            )
            if partitions:
                parts = [s.read(slot) for s in partitions[:: math.ceil(size / MAX_STREAM_BYTES)]]
                can_id = int(row["can_id"])
                hints, layout = self.hints.get(can_id, Hints()), self.layouts.get(can_id)
                yield Stream.join(row, parts, hints, layout)

    def folds(self) -> list[tuple[Corpus, Corpus]]:
        """(the rest, the held-out part) for each of up to FOLDS groups of similar size."""
        groups: list[list[Span]] = [[] for _ in self.spans[:FOLDS]]
        for span in sorted(self.spans, key=lambda s: s.start - s.stop):
            min(groups, key=lambda group: sum(s.stop - s.start for s in group)).append(span)
        return [
            (
                self._only([s for other in groups if other is not group for s in other]),
                replace(self, spans=tuple(group)),
            )
            for group in groups
        ]

    def _only(self, spans: list[Span]) -> Corpus:
        """With the schedules that these spans show. An ID keeps its slot, even with no frames."""
        own = id_table(merge_schedules(span.schedules for span in spans))
        ids = np.zeros_like(self.ids)
        ids["can_id"] = self.ids["can_id"]
        ids[ids["can_id"].searchsorted(own["can_id"])] = own
        return replace(self, ids=ids, spans=tuple(spans))


def sample_of(spans: Sequence[Span], frames: int) -> list[Span]:
    """Pieces of about this many frames in all, evenly spread, unless the spans have no more."""
    step = sum(span.stop - span.start for span in spans) // frames
    pieces = [
        Span(span.capture, start, min(start + PIECE_FRAMES, span.stop))
        for span in spans
        for start in range(span.start, span.stop, PIECE_FRAMES)
    ]
    return pieces[::step] if step > 1 else list(spans)


def cut_spans(captures: Sequence[Capture]) -> list[Span]:
    if len(captures) > 1:
        return [Span(capture, 0, capture.frames) for capture in captures]
    edges = [captures[0].frames * n // FOLDS for n in range(FOLDS + 1)]
    return [Span(captures[0], *pair) for pair in pairwise(edges)]


def partition_by_id(span: Span, ids: Array) -> Span:
    """Write the span's frames again, by ID."""
    partitions: list[Partition] = []
    held: list[Traffic] = []
    meter = UsageMeter(ids, span.capture.wakings_us)

    def flush() -> None:
        path = span.capture.stem.with_suffix(f".{span.start}-{len(partitions)}.partition")
        partitions.append(_write_partition(path, held, len(ids)))
        held.clear()

    for traffic in span.traffic(ids):
        meter.see(traffic)
        held.append(traffic)
        if len(held) * MAX_BATCH >= PARTITION_FRAMES:
            flush()
    if held:
        flush()
    schedules = span.capture.schedules
    if span.stop - span.start < span.capture.frames:
        pieces = map(measure_schedules, span.capture.read(span.start, span.stop))
        schedules = merge_schedules({i: [part] for i, part in piece.items()} for piece in pieces)
    usage = meter.finish(span.capture.slept and span.stop == span.capture.frames)
    return replace(span, partitions=tuple(partitions), schedules=schedules, usage=usage)


def _write_partition(path: Path, batches: list[Traffic], slots: int) -> Partition:
    frames = FrameBatch.concatenate(traffic.known.frames for traffic in batches)
    slot = np.concatenate([traffic.known.slot for traffic in batches])
    columns = {"t_us": frames.t_us, "length": frames.length}
    for name in ("gap_us", "unbroken", "settled"):
        columns[name] = np.concatenate([getattr(traffic, name) for traffic in batches])
    layout = [(name, column.dtype) for name, column in columns.items()]
    records = np.empty(len(slot), [*layout, ("data", "u1", frames.data.shape[1])])
    for name, column in {**columns, "data": frames.data}.items():
        records[name] = column
    order = slot.argsort(kind="stable")
    path.write_bytes(records[order].data)  # unlike `tofile`, this says why it fails
    return Partition(path, records.dtype, slot[order].searchsorted(np.arange(slots + 1)))
