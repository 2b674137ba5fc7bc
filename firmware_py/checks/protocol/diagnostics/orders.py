"""Requests that change an ECU's state. One frame is enough, so the question is which to believe.

A frame that our receiver damaged was sound for every other node. So an ECU's answer says what was
really asked. Without an answer, the frame must be too regular to be anything else.
"""

from __future__ import annotations

import functools
from collections.abc import Set

import numpy as np

from firmware_py.can import gmlan, isotp, services
from firmware_py.can.recent import Recent, Tally
from firmware_py.can.services import AGREED, PENDING, SERVICES, XCP, Reading
from firmware_py.can.streams import NEVER
from firmware_py.checks.base import NOTICE, Disturbance, Evidence, Harmless, Rule
from firmware_py.checks.protocol.findings import Finding, Findings, Habit
from firmware_py.frames import US, format_id
from firmware_py.preprocess.conditions import Cause
from firmware_py.preprocess.sessions import MAX_IDS, TALK_US, Answer, Request

WAIT_US = 40_000  # most ECUs answer within this; a later answer escalates the incident
TELLING_US = 150_000  # where only the answer can show that it is harmless; GMLAN allows 100 ms
DOUBT_US = 60 * US  # damage is rare: a second doubtful frame within this long is believed
KEY_US = 15 * US  # after three wrong keys an ECU makes its tester wait, mostly for 10 s
ANY_SUBJECT = 0xFFFF_FFFF
NO_ANSWER, AGREEMENT, REFUSAL = "none", "agreed", "refused"

DAMAGED = Rule(
    NOTICE,
    sign="a doubtful request",
    harmless=Harmless.DAMAGE,
    yields_to=Cause.NONE,
    reason="doubtful_frame",
)


@functools.cache
def _rule(service: int, harm: services.Harm, answer: str, usual: bool, wait_us: int) -> Rule:
    """`usual`: on an ID for diagnostics. Among another bus's messages, any two may pass for one."""
    within_us = KEY_US if service in (services.SECURITY_ACCESS, services.XCP_UNLOCK) else US
    kind = f"{service} {harm.words} {answer}"
    return Rule(
        harm.severity,
        within_us=within_us,
        sign="such a request outside a workshop",
        hold_us=wait_us,
        awaits_answer=bool(wait_us),
        yields_to=Cause.NONE if usual else Cause.WRONG_BUS,
        kind=kind,
        workshop=True,
    )


def habit_of(request: Request) -> Habit:
    return request.can_id, request.service, int.from_bytes(request.subject, "big")


def stands_alone(request: Request) -> bool:
    """Whether it is a diagnostic request for sure, without an answer to show that."""
    start, can_id = request.start, request.can_id
    if not request.sound or request.service == services.XCP_CONNECT:
        return False
    if request.service & XCP:  # an answered CONNECT came first
        return True
    if start.address is not None and start.address >> 4 == isotp.CONSECUTIVE:
        return False  # it may be a part of a message whose first frame was lost
    if isotp.is_reserved(can_id):
        return True
    # On a maker's ID an ordinary message may look alike, unless the service has a narrow form.
    narrow = any(
        own.has_function or own.distinct or own.most <= len(start.head) + 2
        for own in (reading.service for reading in request.readings)
    )
    narrow &= request.service > services.LAST_OBD_MODE and start.whole
    return isotp.FIRST_MAKERS_ID <= can_id <= 0x7FF and narrow and (start.tidy or _is_mute(request))


def _is_mute(request: Request) -> bool:
    """It asks the ECU not to answer if it agrees."""
    return any(reading.is_mute for reading in request.readings[:1])


def _readings(request: Request, answer: Answer | None) -> tuple[Reading, ...]:
    """Those that the answer leaves, the gravest first. A maker's form is one, if no other harms."""
    found = request.readings
    if answer and answer.code == AGREED:
        found = services.after_agreement(found, answer.is_bare)
    if (harm := request.harm_if_agreed) and not any(own.harm for own in request.readings):
        return (Reading(services.MAKERS, SERVICES[request.service], harm, harm.words, False),)
    return found


def _may_prove_harmless(request: Request) -> bool:
    return any(
        own.service.bare_answer and not own.gravity and own.words for own in request.readings
    )


def _dialects(found: tuple[Reading, ...]) -> tuple[str, str]:
    """Their names; and a remark, with what the request means where that is something else."""
    alike = [own.dialect for own in found if own.harm == found[0].harm]
    others = [own for own in found if own.words and own.harm != found[0].harm]
    remark = f"read as {' or '.join(alike)}"
    remark += "".join(f", though in {own.dialect} it is {own.words}" for own in others)
    return " or ".join([*alike, *(own.dialect for own in others)]), remark


def target_of(request: Request) -> str:
    address = request.start.address
    via = format_id(request.can_id) + ("" if address is None else f", address 0x{address:02X}")
    return f"every ECU ({via})" if isotp.is_functional(request.can_id) else via


class Orders:
    def __init__(self, findings: Findings, ordinary: Set[int]) -> None:
        """`ordinary` are the trained IDs that carried no diagnostics."""
        self._findings, self._ordinary = findings, ordinary
        self._doubts = Tally(2, DOUBT_US)
        self._answered_us = NEVER
        self._awaited: Recent[Request, Finding] = Recent(MAX_IDS, TELLING_US)

    def request(self, request: Request, vehicle_on: bool) -> None:
        if not (request.harm and stands_alone(request)):
            return
        finding = self._finding(request, None)
        if finding.habit in self._findings.habits:
            return
        if not request.start.tidy and self._has_neighbour(request.can_id):
            self._doubt(request, request, "it may be a damaged frame of a trained ID")
        elif wait_us := self._wait_us(request, vehicle_on):
            finding = self._finding(request, None, wait_us)
            self._awaited.put(request, request.t_us, finding)
            self._findings.add(request.position, finding)
        else:  # no answer is likely, nor perhaps any frame at which the wait would end
            self._findings.add(request.position, finding)

    def _wait_us(self, request: Request, vehicle_on: bool) -> int:
        if _may_prove_harmless(request):
            return TELLING_US
        is_likely = vehicle_on or request.t_us - self._answered_us < TALK_US
        return WAIT_US * (is_likely and not _is_mute(request))

    def answer(self, answer: Answer) -> None:
        request, self._answered_us = answer.request, answer.t_us
        if request is None or request.harm_if_agreed is None or answer.code == PENDING:
            return
        if answer.mistaken:
            if self._withdraw(request, answer):
                self._doubt(answer, request, "the ECU answered a request that differs in one bit")
        elif answer.code == AGREED or self._refusal_tells(request):
            self._withdraw(request, answer)
            if _readings(request, answer)[0].harm:
                self._findings.add(answer.position, self._finding(request, answer))

    def _refusal_tells(self, request: Request) -> bool:
        """One ECU's says nothing of a request to all, which another may show to be harmless."""
        to_all = isotp.is_functional(request.can_id) or request.can_id == gmlan.TO_ALL
        is_meant = request.harm and request.sound and request.can_id not in self._ordinary
        return bool(is_meant) and not (to_all and _may_prove_harmless(request))

    def _withdraw(self, request: Request, answer: Answer) -> bool:
        """Whether the request still awaited this answer, which says what was really asked."""
        finding = self._awaited.get(request, answer.t_us)
        if finding is None or answer.t_us - request.t_us >= finding.rule.hold_us:
            return False
        self._awaited.forget(request)
        self._findings.withdraw(answer.position, finding)
        return True

    def _has_neighbour(self, can_id: int) -> bool:
        return any(can_id ^ 1 << bit in self._ordinary for bit in range(29))

    def _doubt(self, now: Request | Answer, request: Request, why: str) -> None:
        finding = self._finding(request, None)
        if not self._doubts.reaches(None, request, now.t_us):
            text = f"{request.data.hex().upper()} would change an ECU's state, but {why}"
            evidence = Evidence(text, disturbance=finding.evidence.disturbance)
            finding = Finding(request.can_id, DAMAGED, evidence, finding.habit)
        self._findings.add(now.position, finding)

    def _finding(self, request: Request, answer: Answer | None, wait_us: int = 0) -> Finding:
        found, service = _readings(request, answer), request.service
        (_, known, harm, _, _), (dialect, remark) = found[0], _dialects(found)
        assert harm is not None
        verdict = NO_ANSWER if answer is None else AGREEMENT if answer.code == AGREED else REFUSAL
        words = f"{harm.words} requested of {target_of(request)}"
        subject = f" 0x{request.subject.hex().upper()}" * bool(request.subject)
        name = services.service_name(service, known)
        text = f"{words} ({name}{subject}); {_outcome(request, answer)}; {remark}"
        fields = {"service": service & 0xFF, "service_name": known.name, "dialect": dialect}
        evidence = Evidence(
            text,
            payload=request.data,
            fields={**fields, "answer": verdict},
            disturbance=Disturbance(words) if harm.severity != "low" else None,
        )
        habit = request.can_id, service, ANY_SUBJECT
        habit = habit if habit in self._findings.habits else habit_of(request)
        usual = bool(isotp.in_usual_range(np.array(request.can_id)))
        rule = _rule(service, harm, verdict, usual, wait_us)
        return Finding(request.can_id, rule, evidence, habit)


def _outcome(request: Request, answer: Answer | None) -> str:
    if answer is None:
        return "it asks for no answer" if _is_mute(request) else "no answer so far"
    if answer.code == AGREED:
        return f"the ECU agreed, on {format_id(answer.can_id)}"
    why = services.REFUSALS.get(answer.code, "code")
    return f"the ECU refused: {why} (0x{answer.code & 0xFF:02X})"
