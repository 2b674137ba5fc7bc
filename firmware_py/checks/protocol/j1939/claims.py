"""A known address that is claimed under a new NAME. If that is lower, the owner must stop."""

from __future__ import annotations

from collections.abc import Iterable, Set
from dataclasses import replace

from firmware_py.can.j1939 import EVERYONE, NO_ADDRESS, Message, format_address
from firmware_py.can.recent import Recent
from firmware_py.can.streams import NEVER
from firmware_py.checks.base import NOTICE, Disturbance, Evidence, Harmless, Role, Rule
from firmware_py.checks.protocol.findings import Finding, Findings, Habit
from firmware_py.checks.protocol.j1939.habits import Kind
from firmware_py.frames import US
from firmware_py.preprocess.conditions import FOR_EVER, SETTLE_US, Cause

NAME_BYTES = 8
MAY_MOVE = 1 << 63  # the ECU takes another address if it loses this one
FIRST_REAL_NAME = 1 << 21  # the lower bits are a serial number, and every NAME has a maker
SERIAL, MAKER_AND_FUNCTION = FIRST_REAL_NAME - 1, 0x7FF << 21 | 0xFF << 40
CONTEST_US = 1_250_000  # claims that answer a request or a rival come within this long
MAX_DAMAGED_BITS = 2

STOLEN = Rule(
    "high",
    1,
    3 * US,
    sign="a stolen address",
    yields_to=Cause.WRONG_BUS,
    kind="claim",
    workshop=True,
)
# Claims open a waking, before it is known whether this is the trained vehicle at all.
STOLEN_AT_WAKING = replace(STOLEN, hold_us=SETTLE_US)
# An owner that may choose its address gives way to a new device, and takes another.
DISPLACED = replace(
    STOLEN_AT_WAKING,
    severity="medium",
    sign="an address that changes hands",
    harmless=Harmless.NEW_DEVICE,
)
UNEXPECTED = replace(
    STOLEN,
    sign="a claim that nobody asked for",
    harmless=Harmless.RESTART | Harmless.DAMAGE,
    role=Role.SUPPORTS,
)
NEW_SERIAL = Rule(
    NOTICE,
    sign="an ECU of the trained kind with another serial number",
    hold_us=SETTLE_US,
    yields_to=Cause.WRONG_BUS,
    reason="new_serial",
)


def _agree(name: int, other: int, bits: int) -> bool:
    return not (name ^ other) & bits


def _must_move(name: int, owner: int) -> bool:
    """A device that is plugged in tries an address, loses it to its owner, and takes another."""
    return bool(name & MAY_MOVE) and name > owner


class Claims:
    def __init__(self, findings: Findings, habits: Iterable[Habit], sources: Set[int]) -> None:
        self._findings, self._sources = findings, sources
        self._names: dict[int, set[int]] = {}  # by address, as in training
        for can_id, kind, value in habits:
            if kind == Kind.NAME:
                self._names.setdefault(can_id & 0xFF, set()).add(value)
        self._all_names = set().union(*self._names.values())
        self._latest: Recent[int, Message] = Recent(256, FOR_EVER)  # by address
        self._unproven: Message | None = None  # a claim that may be a thief's
        self._sisters: dict[int, Message] = {}  # by address: the claim that replaces training's
        self._asked_us = NEVER  # when every ECU was last asked for its claim

    def note_request(self, request: Message) -> None:
        if request.destination == EVERYONE:
            self._asked_us = request.t_us

    def take(self, claim: Message, running: bool, awake: bool, starting: bool = False) -> None:
        """`running`: the address has been sending for a while with the vehicle on. `starting`: it
        has only just been heard for the first time since the bus woke, or not at all.
        """
        if len(claim.data) < NAME_BYTES:
            return
        address, name = claim.source, claim.number(0, NAME_BYTES)
        unproven, stolen = self._unproven, STOLEN if awake else STOLEN_AT_WAKING
        if unproven and claim.t_us - unproven.t_us <= CONTEST_US and self._reacts(claim, unproven):
            self._unproven = None
            why, owner = "another ECU contests it or gives it up", claim.number(0, NAME_BYTES)
            moves = claim.source != NO_ADDRESS and _must_move(owner, unproven.number(0, NAME_BYTES))
            self._flag(claim.position, unproven, why, DISPLACED if moves else stolen)
        if self._exposes_a_sister(claim, stolen):
            return
        if address not in self._sources or address >= NO_ADDRESS:
            return
        before = self._latest.get(address, claim.t_us)
        if starting and not (before or running):
            self._accept_sister(claim)
        trained = self._owners(claim)
        owners = trained or ({before.number(0, NAME_BYTES)} if before else set())
        if not (before and running):
            self._latest.put(address, claim.t_us, claim)
        if name < FIRST_REAL_NAME and name not in trained:
            self._flag(claim.position, claim, "no maker has that NAME", stolen)
        elif name in owners or (name & MAY_MOVE and not running and self._may_swap(name, address)):
            return
        elif owners and not (self._is_near(name, owners) or _must_move(name, min(owners))):
            moves = all(_must_move(owner, name) for owner in owners)
            self._unproven = claim if moves else self._unproven
            why = f"expected {min(owners):016X}"
            self._flag(claim.position, claim, why, DISPLACED if moves else stolen)
        elif owners or (running and claim.t_us - self._asked_us > CONTEST_US):
            self._unproven = claim
            if not (owners and _must_move(name, min(owners))):
                self._flag(claim.position, claim, "its owner is not known for sure", UNEXPECTED)

    def _accept_sister(self, claim: Message) -> None:
        """Another vehicle of the model, or a spare part, differs in the serial number."""
        name, trained = claim.number(0, NAME_BYTES), self._names.get(claim.source, ())
        alike = any(_agree(name, owner, MAKER_AND_FUNCTION) for owner in trained)
        known = any(_agree(name, own, MAKER_AND_FUNCTION | SERIAL) for own in self._all_names)
        if alike and not known and name >= FIRST_REAL_NAME:
            self._sisters[claim.source] = claim
            text = (
                f"{format_address(claim.source)} has the maker and function of training, and "
                f"another serial number, {name & SERIAL}: a sister vehicle or a replaced ECU"
            )
            self._findings.add(claim.position, Finding(claim.can_id, NEW_SERIAL, Evidence(text)))

    def _owners(self, claim: Message) -> set[int]:
        """The NAMEs with a right to its address. Some ECUs fill in their instance later."""
        if (sister := self._sisters.get(claim.source)) is None:
            return self._names.get(claim.source, set())
        name, own = claim.number(0, NAME_BYTES), sister.number(0, NAME_BYTES)
        if _agree(name, own, MAKER_AND_FUNCTION | SERIAL):
            self._sisters[claim.source], own = claim, name
        return {own}

    def _exposes_a_sister(self, claim: Message, stolen: Rule) -> bool:
        """The trained ECU is here after all, or one of its kind has just lost its address."""
        name, asked = claim.number(0, NAME_BYTES), claim.t_us - self._asked_us <= CONTEST_US
        for address, sister in self._sisters.items():
            own = sister.number(0, NAME_BYTES)
            # A second device of the kind may never have had an address, and says so when asked.
            lost = _agree(name, own, MAKER_AND_FUNCTION | SERIAL * asked)
            lost &= claim.source == NO_ADDRESS
            if lost or name in self._names[address]:
                del self._sisters[address]
                gives_way = not lost and _must_move(own, name)
                if not (gives_way and claim.t_us - sister.t_us <= CONTEST_US):  # it only tried
                    moves = gives_way or (not lost and _must_move(name, own))
                    why = "another ECU contests it or gives it up"
                    self._flag(claim.position, sister, why, DISPLACED if moves else stolen)
                return True
        return False

    def _may_swap(self, name: int, address: int) -> bool:
        """ECUs that choose their addresses settle them anew at each start-up."""
        return name in self._all_names or address not in self._names

    def _is_near(self, name: int, owners: set[int]) -> bool:
        """It may be the owner's claim with a damaged NAME, or another ECU's with a damaged ID."""
        damaged = any((name ^ owner).bit_count() <= MAX_DAMAGED_BITS for owner in owners)
        return damaged or name in self._all_names

    def _reacts(self, claim: Message, unproven: Message) -> bool:
        """The others heard that claim too: its owner defends or loses the address, or it recurs."""
        if claim.source == unproven.source:
            if claim.data == unproven.data:
                return claim.source in self._names
            return not _must_move(unproven.number(0, NAME_BYTES), claim.number(0, NAME_BYTES))
        if claim.number(0, NAME_BYTES) in self._names.get(unproven.source, ()):
            return True
        return claim.source == NO_ADDRESS and claim.t_us - self._asked_us > CONTEST_US

    def _flag(self, position: int, claim: Message, why: str, rule: Rule) -> None:
        words = f"{format_address(claim.source)} claimed under a new NAME"
        text = f"{words}, {claim.number(0, NAME_BYTES):016X}; {why}"
        evidence = Evidence(text, payload=claim.data, disturbance=Disturbance(words, claim.source))
        self._findings.add(position, Finding(claim.can_id, rule, evidence))
