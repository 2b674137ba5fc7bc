"""The interface of a check: a table in the bundle, and the frames that it flags."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field
from enum import Enum, Flag, auto
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from firmware_py.can.fields import Field
from firmware_py.can.streams import Streams
from firmware_py.checks.former_methods import FormerMethods
from firmware_py.frames import US, Array, FrameBatch
from firmware_py.model.moments import GLOBAL_ID
from firmware_py.model.profile import Profile
from firmware_py.model.tables import Layout
from firmware_py.preprocess.conditions import Cause
from firmware_py.preprocess.traffic import Traffic

BUS = -1  # in place of an ID: the flag is about the whole bus
NOTICE = "notice"
SEVERITIES = ("low", "medium", "high")
MAX_RULES_PER_ID = 64
STATE_HOLD_US = 1_500_000  # ECUs follow each other into key-off within about this long

# What rules of each kind yield to.
STRUCTURE = Cause.START_UP | Cause.WRONG_BUS  # a frame is malformed in any state
FOREIGN = Cause.UNKNOWN_BUS | Cause.WRONG_BUS  # any other vehicle would do this
TIMING = STRUCTURE | Cause.BACKLOG | Cause.RETRANSMISSION
BEHAVIOUR = STRUCTURE | Cause.STATE_CHANGE  # ECUs pass through odd values as they switch
MOTION = BEHAVIOUR | Cause.VEHICLE_OFF  # what moves in a running vehicle may rest in a parked one
SEQUENCE = BEHAVIOUR | TIMING | Cause.FRAMES_LOST  # a frame is compared with the one before


class Harmless(Flag):
    """Events in a healthy vehicle that may give a rule's evidence. A contradiction has none."""

    NONE = 0
    STATE = auto()  # the vehicle does something that training lacked
    MODE = auto()  # an ECU sends a variant of its message that training lacked
    RESTART = auto()  # an ECU resets
    NEW_DEVICE = auto()  # a part wakes or is fitted, and may make another move its address
    DAMAGE = auto()  # our receiver garbles a frame
    RESCHEDULE = auto()  # an ECU moves the times at which it sends a message


ANY_BEHAVIOUR = Harmless.STATE | Harmless.MODE | Harmless.RESTART  # may change what an ID carries


class Role(Enum):
    """What a confirmed rule does to the incidents."""

    OPENS = auto()
    SUSTAINS = auto()  # keeps open the incident that its check has joined, but opens none
    SYMPTOM = auto()  # an attack on the bus causes it too, so it joins that incident if one is open
    NEVER_MERGED = auto()  # each ID gets its own incident, however many there are
    SUPPORTS = auto()  # too weak to be told, except as one of two signs


@dataclass(frozen=True, eq=False)
class Rule:
    """All that `firmware_py.decide` needs to know of one kind of flag."""

    severity: str  # of SEVERITIES; NOTICE for what is no intrusion
    repeats: int = 1  # flags needed, each within `within_us` and two periods of the one before
    within_us: int = US
    _: KW_ONLY
    sign: str = ""  # what it sees, in a few words
    harmless: Harmless = Harmless.NONE  # what else may give that sign, which makes it an anomaly
    means: str = ""  # what it shows beside a second sign; {} is the ID
    lag_us: int = 0  # from what it sees to its first flag, where that is known
    provable: bool = False  # nothing does, where training has proven the ID's structure
    hold_us: int = 0  # then it waits this long, as a change of state may yet explain them
    lasting: bool = False  # and the flags must go on for the whole wait
    awaits_answer: bool = False  # or it waits for its check to withdraw them
    summed: bool = False  # one flag stands for many frames in a row, so it is no stray frame's
    yields_to: Cause = STRUCTURE  # the conditions that explain a flag
    reach_frames: int = 0  # if they held this many of the ID's frames before it
    reach_us: int = 0  # or this long before
    role: Role = Role.OPENS
    reason: str | None = None  # of a notice
    kind: str = ""  # evidence of another kind escalates an incident, even from the same check
    workshop: bool = False  # a workshop does this during a repair
    hides_others: bool = False  # so only an entry for the whole bus mutes it, whoever sends it


def weak_sign(sign: str) -> Rule:
    """Healthy vehicles show it often, but not just as an ID's phase steps."""
    harmless = ~Harmless.RESCHEDULE
    return Rule("high", 1, 0, sign=sign, harmless=harmless, yields_to=SEQUENCE, role=Role.SUPPORTS)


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
    withdrawn: bool = False  # the answer has come: it takes back this rule's flags that wait


class Check(FormerMethods, ABC):
    """Pure and vectorized. Its learner, of the same name, is in `training.learners`."""

    name: ClassVar[str]  # the alerts' `reason`, and the name of the table
    layout: ClassVar[Layout]  # of the table, whose rows are sorted by their `can_id`
    needs: ClassVar[str] = ""  # what training must show of an ID, for the check to be armed
    protects: ClassVar[str] = ""  # an ID's "timing" or "payload", or the whole "bus"
    contradicts: ClassVar[bool] = False  # it gives alerts on an ID, and needs no proof for that
    provable: ClassVar[bool] = False  # it gives only alerts, where the ID's structure is proven
    limit: ClassVar[str | None] = None  # the column that says how far off an ID may be
    notices: ClassVar[tuple[str, ...]] = ()  # the reasons that its rules of severity NOTICE give
    reads_model: ClassVar[bool] = False  # it needs `Traffic.timing`
    long_memory: ClassVar[bool] = False  # its evidence may rest on frames of a minute before
    most_rows: ClassVar[int] = MAX_RULES_PER_ID

    @classmethod
    def is_sound(cls, rows: Array) -> bool:
        """Whether a table from a bundle is safe to run."""
        return True

    @abstractmethod
    def __init__(self, profile: Profile) -> None: ...

    @abstractmethod
    def flag(self, traffic: Traffic) -> Iterator[Flags]:
        """Look at the next batch."""

    def flush(self) -> Iterator[Flags]:
        """The traffic has ended. Flag what was waiting for more of it; positions are ignored."""
        return iter(())

    def context(self, position: int, can_id: int) -> Mapping[str, Any]:
        """What this check can add to any check's alert on a frame of the last batch."""
        return {}


class FrameCheck(Check):
    """Judges each frame by itself. That is cheap, so the gateway runs it at every poll too."""

    rule: ClassVar[Rule]

    @abstractmethod
    def malformed(self, frames: FrameBatch, slot: Array) -> Array:
        """(frames,) for frames of trained IDs, in any order."""

    @abstractmethod
    def evidence(self, known: Streams, row: int) -> Evidence:
        """What is wrong with a malformed frame."""

    def flag(self, traffic: Traffic) -> Iterator[Flags]:
        known = traffic.known
        malformed = self.malformed(known.frames, known.slot)
        return flag_frames(self.rule, known, malformed, partial(self.evidence, known))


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


def flag_one(
    rule: Rule, position: int, can_id: int, evidence: Evidence, withdrawn: bool = False
) -> Flags:
    return Flags(rule, np.array([position]), np.array([can_id]), lambda _: evidence, withdrawn)


def ends_with_bus(rows: Array, count: str | None = None) -> bool:
    """Whether a table's last row is about the whole bus, with a sane number in this column."""
    if not len(rows) or rows["can_id"][-1] != GLOBAL_ID:
        return False
    return count is None or bool(2 <= rows[count][-1] <= 1 << 16)


def payload(streams: Streams, row: int) -> bytes:
    return bytes(streams.frames.data[row, : streams.frames.length[row]])


def ms(time_us: float) -> float:
    return round(float(time_us) / 1000, 1)
