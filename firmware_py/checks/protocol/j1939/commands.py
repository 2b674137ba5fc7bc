"""Messages that tell an ECU what to do: TSC1, the diagnostic messages (DMs), and requests."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import NamedTuple

from firmware_py.can import j1939
from firmware_py.can.j1939 import EVERYONE, Message, format_address
from firmware_py.can.recent import Recent, Tally
from firmware_py.checks.base import BUS, FOREIGN, Disturbance, Evidence, Rule
from firmware_py.checks.protocol.findings import Finding, Findings
from firmware_py.checks.protocol.j1939.habits import Doubts, Kind, habit
from firmware_py.frames import CLASSIC_BYTES, US
from firmware_py.preprocess.conditions import Cause

PGN_BYTES = 3
ANSWER_US = 1_250_000
MAX_ASKED = 64
TSC1_MODES = (None, "speed control", "torque control", "a speed or torque limit")
RPM_PER_BIT, TORQUE_OFFSET = 0.125, 125

# An engine obeys TSC1 only while it is repeated, each second at least.
TSC1_FRAMES, TSC1_US = 3, 2 * US

FORGED_TSC1 = Rule(
    "high",
    sign="a stranger in command of its engine",
    yields_to=FOREIGN,
    kind="TSC1",
    workshop=True,
)
FLOOD = Rule(
    "high",
    sign="a flood of requests",
    yields_to=Cause.BACKLOG | Cause.RETRANSMISSION | Cause.WRONG_BUS,
    kind="flood",
    workshop=True,
)


class Command(NamedTuple):
    severity: str
    words: str
    name: str
    pgn: int
    detail: int = 0


_CLEARED = {
    j1939.DM3: Command("low", "clearing of earlier fault codes", "DM3", j1939.DM3),
    j1939.DM11: Command("low", "clearing of active fault codes", "DM11", j1939.DM11),
}
_MEMORY = {  # by DM14's command
    0: ("high", "erasure of memory"),
    1: ("medium", "access to memory"),
    2: ("high", "memory write"),
    6: ("high", "boot load"),
}
_CLEAR_ONE = (1, 17)  # DM22's control byte, for an earlier and for an active code
_READ_TESTS = (245, 246, 247, 250)  # DM7's tests that only ask for results
_DM13_HOLD = (0, 1)  # keeps all, or some, ECUs stopped
_DM15_PROCEED, _DM15_COMPLETED = 0, 4


def command_in(message: Message) -> Command | None:
    pgn, data = j1939.pgn_of(message.can_id), message.data
    if pgn in (j1939.REQUEST, j1939.REQUEST_2):
        return _CLEARED.get(message.number(0, PGN_BYTES)) if len(data) >= PGN_BYTES else None
    if len(data) < CLASSIC_BYTES:
        return None
    if pgn == j1939.DM22 and data[0] in _CLEAR_ONE:
        return Command("low", "clearing of a fault code", "DM22", pgn)
    # DM13 has two bits for each network, which are 0 to stop it.
    if pgn == j1939.DM13 and any(not message.number(0, 3) >> at & 3 for at in range(0, 24, 2)):
        return Command("high", "stop of broadcasts", "DM13", pgn)
    if pgn == j1939.DM13 and data[3] >> 4 in _DM13_HOLD:
        return Command("high", "stop of broadcasts", "DM13", pgn)
    if pgn == j1939.DM14 and (action := data[1] >> 1 & 7) in _MEMORY:
        return Command(*_MEMORY[action], "DM14", pgn, action)
    if pgn == j1939.DM7 and data[0] not in _READ_TESTS:
        return Command("medium", "start of a test", "DM7", pgn, data[0])
    return None


@functools.cache
def _rule(severity: str, words: str, answer: str) -> Rule:
    sign, kind = "such a request outside a workshop", f"{words} {answer}"
    return Rule(severity, sign=sign, yields_to=Cause.WRONG_BUS, kind=kind, workshop=True)


class Commands:
    def __init__(self, findings: Findings, doubts: Doubts, limits: Mapping[Kind, int]) -> None:
        self._findings, self._doubts = findings, doubts
        self._requests = Tally(limits[Kind.REQUESTS], US)
        self._same_requests = Tally(limits[Kind.SAME_REQUESTS], US)
        self._tsc1, self._count = Tally(TSC1_FRAMES, TSC1_US), 0
        self._asked: Recent[tuple[int, int], Message] = Recent(MAX_ASKED, ANSWER_US)

    def take_tsc1(self, message: Message) -> None:
        mode = message.data[0] & 3 if len(message.data) >= 4 else 0
        own = habit(message, Kind.TSC1_MODE, mode)
        if not mode or own in self._findings.habits:  # mode 0 gives the control back
            return
        if not self._tsc1.reaches(own[0], message.t_us, message.t_us):
            return
        rpm, torque = message.number(1, 2) * RPM_PER_BIT, message.data[3] - TORQUE_OFFSET
        words = f"TSC1 from {format_address(message.source)}"
        text = (
            f"{words} asks {format_address(message.destination)} for {TSC1_MODES[mode]} "
            f"({rpm:g} rpm, {torque}%), which it never did in training"
        )
        disturbance = Disturbance(words, message.destination)
        evidence = Evidence(text, payload=message.data, disturbance=disturbance)
        self._findings.add(message.position, Finding(message.can_id, FORGED_TSC1, evidence, own))

    def take_request(self, message: Message) -> None:
        self._count += 1
        pgn, t_us = message.number(0, PGN_BYTES), message.t_us
        if self._same_requests.reaches((message.can_id, pgn), self._count, t_us):
            self._flood(message, message.can_id, self._same_requests.limit, f"for PGN {pgn}")
        elif self._requests.reaches(None, self._count, t_us):
            self._flood(message, BUS, self._requests.limit, "of any kind")
        else:
            self.take_command(message)

    def take_command(self, message: Message) -> None:
        if (command := command_in(message)) is None:
            self._doubts.note_harmless(message)
            return
        self._asked.put((message.destination, command.pgn), message.t_us, message)
        if self._doubts.believe(message):
            self._flag(message.position, message, command, "none")

    def take_answer(self, message: Message) -> None:
        """An acknowledgement, or DM15. It bears out a command that was in doubt."""
        if len(message.data) < CLASSIC_BYTES:
            return
        pgn, agreed = message.number(5, PGN_BYTES), message.data[0] == 0
        if j1939.pgn_of(message.can_id) == j1939.DM15:
            pgn, agreed = j1939.DM14, message.data[1] >> 1 & 7 in (_DM15_PROCEED, _DM15_COMPLETED)
        for destination in (message.source, EVERYONE):
            asked = self._asked.get((destination, pgn), message.t_us)
            if asked and (command := command_in(asked)):
                self._flag(message.position, asked, command, "agreed" if agreed else "refused")
                return

    def _flag(self, position: int, message: Message, command: Command, answer: str) -> None:
        words = f"{command.words} requested of {format_address(message.destination)}"
        outcome = "no answer so far" if answer == "none" else f"the ECU {answer}"
        address = None if message.destination == EVERYONE else message.destination
        evidence = Evidence(
            f"{words} by {format_address(message.source)} ({command.name}); {outcome}",
            payload=message.data,
            fields={"service_name": command.name, "answer": answer},
            disturbance=Disturbance(words, address) if command.severity != "low" else None,
        )
        rule = _rule(command.severity, command.words, answer)
        own = habit(message, Kind.COMMAND, command.pgn << 8 | command.detail)
        self._findings.add(position, Finding(message.can_id, rule, evidence, own))

    def _flood(self, message: Message, can_id: int, limit: int, which: str) -> None:
        text = (
            f"a flood of requests: {limit} {which} within 1 s, the latest from "
            f"{format_address(message.source)} to {format_address(message.destination)}"
        )
        evidence = Evidence(text, limit, 0, payload=message.data)
        self._findings.add(message.position, Finding(can_id, FLOOD, evidence))
