"""The interface of a check: a table in the bundle, and the frames that it flags."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from firmware_py.can.fields import Field
from firmware_py.can.streams import Streams
from firmware_py.frames import US, Array
from firmware_py.model.profile import Profile
from firmware_py.model.tables import Layout
from firmware_py.preprocess.traffic import Traffic

BUS = -1  # in place of an ID: the flag is about the whole bus
NOTICE = "notice"


@dataclass(frozen=True, eq=False)
class Policy:
    """How much it takes for one kind of flag to open an incident."""

    severity: str  # high, medium or low; NOTICE for what is no intrusion
    repeats: int = 1  # flags needed, each within `within_us` and two periods of the one before
    within_us: int = US
    deferred: bool = False  # key-on or key-off could cause it, so wait and see
    lasting: bool = False  # and it counts only if the flags go on for the whole wait
    growing: bool = False  # and its evidence is the latest flag's, not the first's
    # A flood or a fuzzer disturbs every ID now and then. While one is at work, this many flags
    # in close succession are needed; with None, no number is enough.
    repeats_in_flood: int | None = 1
    sustains_only: bool = False  # keeps an incident open, but opens none
    as_published: bool = False  # the paper's rule: no allowance for waking, and no merging
    unconditional: bool = False  # no vehicle does this: it counts while waking, and on any bus


@dataclass(frozen=True)
class Evidence:
    text: str
    observed: float | None = None
    expected: float | None = None
    field: Field | None = None  # the part of the payload at fault
    payload: bytes | None = None


@dataclass(frozen=True)
class Flags:
    policy: Policy
    position: Array  # where in the batch each flag was raised
    can_id: Array  # whom each is about
    evidence: Callable[[int], Evidence] = field(repr=False)  # for the nth flag, asked for rarely


class Check(ABC):
    """Pure and vectorized. Its learner, of the same name, is in `training.learners`."""

    name: ClassVar[str]  # the alerts' `reason`, and the name of the table
    layout: ClassVar[Layout]  # of the table, whose rows are sorted by their `can_id`

    @abstractmethod
    def __init__(self, profile: Profile) -> None: ...

    @abstractmethod
    def flag(self, traffic: Traffic) -> Iterator[Flags]:
        """Look at the next batch."""

    def context(self, position: int, can_id: int) -> Mapping[str, Any]:
        """What this check can add to any check's alert on a frame of the last batch."""
        return {}


def flag_frames(
    policy: Policy, streams: Streams, where: Array, evidence: Callable[..., Evidence]
) -> Iterator[Flags]:
    """Flag frames. `where` is (frames,) or (frames, fields); `evidence` gets an index into it."""
    if where.any():
        index = where.nonzero()
        rows = index[0]
        yield Flags(
            policy,
            streams.position[rows],
            streams.frames.can_id[rows],
            lambda n: evidence(*(int(axis[n]) for axis in index)),
        )


def flag_bus(
    policy: Policy, position: Array, where: Array, evidence: Callable[[int], Evidence]
) -> Iterator[Flags]:
    """Flag the bus at `position[where]`. `evidence` gets an index into `position`."""
    if where.any():
        rows = where.nonzero()[0]
        yield Flags(
            policy, position[rows], np.full(len(rows), BUS), lambda n: evidence(int(rows[n]))
        )


def payload(streams: Streams, row: int) -> bytes:
    return bytes(streams.frames.data[row, : streams.frames.length[row]])


def ms(time_us: float) -> float:
    return round(float(time_us) / 1000, 1)
