"""The interface of a check: a table in the bundle, and the frames that it flags."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field
from enum import Enum, auto
from typing import Any, ClassVar, NamedTuple

import numpy as np

from firmware_py.can.fields import Field
from firmware_py.can.streams import NEVER, Streams
from firmware_py.frames import US, Array, FrameBatch
from firmware_py.model.profile import Profile
from firmware_py.model.tables import Layout
from firmware_py.preprocess.conditions import Cause
from firmware_py.preprocess.traffic import Traffic

BUS = -1  # in place of an ID: the flag is about the whole bus
NOTICE = "notice"
SEVERITIES = ("low", "medium", "high")
STATE_HOLD_US = 1_500_000  # ECUs follow each other into key-off within about this long

# What rules of each kind yield to.
STRUCTURE = Cause.START_UP | Cause.WRONG_BUS  # a frame is malformed in any state
FOREIGN = Cause.UNKNOWN_BUS | Cause.WRONG_BUS  # any other vehicle would do this
TIMING = STRUCTURE | Cause.BACKLOG | Cause.RETRANSMISSION
BEHAVIOUR = STRUCTURE | Cause.STATE_CHANGE | Cause.VEHICLE_OFF  # learned of the running vehicle
SEQUENCE = BEHAVIOUR | TIMING | Cause.FRAMES_LOST  # a frame is compared with the one before


class Role(Enum):
    """What a confirmed rule does to the incidents."""

    OPENS = auto()
    SUSTAINS = auto()  # keeps an incident open, but opens none
    SYMPTOM = (
        auto()
    )  # an attack on the bus causes it too, so it joins that incident if there is one
    NEVER_MERGED = auto()  # each ID gets its own incident, however many there are


@dataclass(frozen=True, eq=False)
class Rule:
    """All that the later stages need to know of one kind of flag."""

    severity: str  # of SEVERITIES; NOTICE for what is no intrusion
    repeats: int = 1  # flags needed, each within `within_us` and two periods of the one before
    within_us: int = US
    _: KW_ONLY
    hold_us: int = 0  # then it waits this long, as a change of state may yet explain them
    lasting: bool = False  # and the flags must go on for the whole wait
    summed: bool = False  # one flag stands for many frames in a row, so it is no stray frame's
    yields_to: Cause = STRUCTURE  # the conditions that explain a flag
    reach_frames: int = 0  # if they held this many of the ID's frames before it
    reach_us: int = 0  # or this long before
    role: Role = Role.OPENS
    reason: str | None = None  # of a notice
    kind: str = ""  # evidence of another kind escalates an incident, even from the same check
    workshop: bool = False  # a workshop does this lawfully
    hides_others: bool = False  # so only an entry for the whole bus mutes it, whoever sends it


class Disturbance(NamedTuple):
    """A request after which an ECU's IDs may stop or change."""

    words: str
    address: int | None = None  # the source address of those IDs, if it is known


@dataclass(frozen=True)
class Evidence:
    text: str
    observed: float | None = None
    expected: float | None = None
    field: Field | None = None  # the part of the payload at fault
    payload: bytes | None = None
    can_ids: tuple[int, ...] = ()  # where it is about several IDs
    predicted: bool = False  # `observed` and `expected` are values of the field
    references: tuple[int, ...] = ()  # the IDs from which it was predicted
    suspects: tuple[int, ...] = ()  # where it cannot tell which of a few IDs lies
    fields: Mapping[str, Any] | None = None  # more for the alert
    disturbance: Disturbance | None = None


@dataclass(frozen=True)
class Flags:
    rule: Rule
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

    def flush(self) -> Iterator[Flags]:
        """The traffic has ended. Flag what was waiting for more of it; positions are ignored."""
        return iter(())

    # A rule that waits for less than `engine.lookout.GATHER_US` needs one of the next three, or
    # its alerts are that much late. They never change what is flagged.

    def least_surplus(self) -> Array | float:
        """By slot: it may flag an ID that is this many frames ahead of its schedule."""
        return np.inf

    def may_flag(self, frames: FrameBatch, slot: Array) -> bool:
        """A quick look, with no memory, at frames that are all of trained IDs."""
        return False

    @property
    def due_us(self) -> int:
        """From this time on, it may flag something that it has seen already."""
        return -NEVER

    def context(self, position: int, can_id: int) -> Mapping[str, Any]:
        """What this check can add to any check's alert on a frame of the last batch."""
        return {}


def flag_frames(
    rule: Rule, streams: Streams, where: Array, evidence: Callable[..., Evidence]
) -> Iterator[Flags]:
    """Flag frames. `where` is (frames,) or (frames, fields); `evidence` gets an index into it."""
    if where.any():
        index = where.nonzero()
        rows = index[0]
        yield Flags(
            rule,
            streams.position[rows],
            streams.frames.can_id[rows],
            lambda n: evidence(*(int(axis[n]) for axis in index)),
        )


def flag_bus(
    rule: Rule, position: Array, where: Array, evidence: Callable[[int], Evidence]
) -> Iterator[Flags]:
    """Flag the bus at `position[where]`. `evidence` gets an index into `position`."""
    if where.any():
        rows = where.nonzero()[0]
        yield Flags(rule, position[rows], np.full(len(rows), BUS), lambda n: evidence(int(rows[n])))


def payload(streams: Streams, row: int) -> bytes:
    return bytes(streams.frames.data[row, : streams.frames.length[row]])


def ms(time_us: float) -> float:
    return round(float(time_us) / 1000, 1)
