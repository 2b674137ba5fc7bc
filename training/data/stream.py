"""All the benign frames of one ID, which is what most checks learn from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from firmware_py.can.fields import Field, payload_views
from firmware_py.frames import CLASSIC_BYTES, US, Array, payload_width
from training.data.schedule import ON_TIME
from training.data.signals import Signal, find_layout, plain_fields


class Hints(NamedTuple):
    """What a DBC file claims about a message."""

    fields: tuple[Field, ...] = ()
    ranges: tuple[tuple[Field, int, int], ...] = ()  # of raw values, where narrower than the field
    period_us: int = 0
    signals: tuple[Signal, ...] = ()  # `fields` with their signs, and the multiplexed ones

    def confirm(self, period_us: int) -> bool:
        """The declared cycle time is the measured one, so little traffic is enough to trust it."""
        return self.period_us > 0 and abs(period_us - self.period_us) <= ON_TIME * self.period_us


@dataclass(frozen=True)
class Stream:
    can_id: int
    period_us: int  # 0 without a schedule
    jitter_us: int
    hints: Hints
    t_us: Array  # (frames,), like the rest; each part has its own clock
    gap_us: Array
    unbroken: Array  # this frame directly followed the row before
    settled: Array
    lengths: Array
    data: Array
    known_layout: tuple[Signal, ...] | None = None  # from all the traffic, where this is a part

    @classmethod
    def join(
        cls,
        row: Array,
        parts: Sequence[Array],
        hints: Hints,
        layout: tuple[Signal, ...] | None = None,
    ) -> Stream:
        """From the ID's row in the table of IDs, and its records on each partition."""
        for part in parts:
            part["unbroken"][0] = False
        names = ("t_us", "gap_us", "unbroken", "settled", "length")
        t_us, gap_us, unbroken, settled, lengths = (
            np.concatenate([part[name] for part in parts]) for name in names
        )
        width = payload_width(lengths) // CLASSIC_BYTES  # numpy copies words far faster than bytes
        words = np.concatenate([_words(part["data"], width) for part in parts])
        data = words.view(np.uint8)
        schedule = (int(row["period_us"]), int(row["jitter_us"]))
        columns = t_us, gap_us, unbroken, settled, lengths, data
        return cls(int(row["can_id"]), *schedule, hints, *columns, layout)

    @cached_property
    def length(self) -> int:
        """The usual length. Payload rules are learned on frames of this length alone."""
        return int(np.bincount(self.lengths).argmax())

    @cached_property
    def usable(self) -> Array:
        usable: Array = self.settled & (self.lengths == self.length)
        return usable

    @cached_property
    def steps(self) -> Array:
        """The rows that are usable, and directly follow a usable row."""
        return (self.usable[1:] & self.usable[:-1] & self.unbroken[1:]).nonzero()[0] + 1

    @cached_property
    def seconds(self) -> float:
        """For how long a scheduled ID was seen to run."""
        return int(self.usable.sum()) * self.period_us / US

    @cached_property
    def views(self) -> Array:
        return payload_views(self.data)

    @cached_property
    def layout(self) -> tuple[Signal, ...]:
        if self.known_layout is not None:
            return tuple(s for s in self.known_layout if s.fits(self.length))
        declared = self.hints.signals or [Signal(field) for field in self.hints.fields]
        return tuple(find_layout(self.data[:, : self.length], self.steps, declared))

    @cached_property
    def signals(self) -> list[Field]:
        """The fields that move, outside any multiplexer."""
        return plain_fields(self.layout)

    def rule(self, field: Field, *columns: object) -> tuple[object, ...]:
        """A table row that starts with the ID and FIELD_COLUMNS."""
        return (self.can_id, self.length, *field, *columns)


def _words(data: Array, width: int) -> Array:
    words = data.view(np.uint64)[:, :width]
    return words if words.shape[1] == width else np.pad(words, [(0, 0), (0, width - 1)])


def run_lengths(where: Array) -> Array:
    """For how many rows in a row, up to each one, `where` has been true."""
    rows = np.arange(len(where))
    lengths: Array = rows - np.maximum.accumulate(np.where(where, -1, rows))
    return lengths
