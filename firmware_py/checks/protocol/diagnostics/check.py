"""Hands each diagnostic message to the rules, and says when a tester is present."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from firmware_py.can import isotp
from firmware_py.can.streams import NEVER
from firmware_py.checks.base import BUS, NOTICE, Check, Evidence, Flags, Rule
from firmware_py.checks.protocol.diagnostics.orders import Orders, stands_alone
from firmware_py.checks.protocol.diagnostics.probing import Probing
from firmware_py.checks.protocol.findings import Finding, Findings, as_flags, overrun
from firmware_py.frames import US, format_id
from firmware_py.model.profile import Profile
from firmware_py.preprocess.conditions import Cause
from firmware_py.preprocess.sessions import Answer, Request
from firmware_py.preprocess.traffic import Traffic

CARRIES_DIAGNOSTICS = 0xFFFF  # in place of a service
# A reader that asks something now and then is still the same one.
TESTER = Rule(
    NOTICE,
    2,
    600 * US,
    sign="a tester that reads",
    yields_to=Cause.WRONG_BUS,
    reason="tester_present",
)


class Diagnostics(Check):
    name = "diagnostics"
    protects = "bus"
    long_memory = True
    notices = ("tester_present", "doubtful_frame")
    # The trained IDs that carry diagnostics, and the changes of state that they asked for.
    layout = np.dtype([("can_id", "<u4"), ("service", "<u2"), ("subject", "<u4")])

    def __init__(self, profile: Profile) -> None:
        habits = set(profile.tables[self.name].tolist())
        self._trained = set(profile.ids["can_id"].tolist())
        self._ordinary = self._trained - {can_id for can_id, _, _ in habits}
        self._findings = Findings(habits)
        self._orders = Orders(self._findings, self._ordinary)
        self._probing = Probing(self._findings, self._trained)
        self._tester_us = [NEVER] * TESTER.repeats

    def flag(self, traffic: Traffic) -> Iterator[Flags]:
        for message in traffic.messages:
            if isinstance(message, Request):
                self._take_request(message, bool(traffic.on[message.position]))
            else:
                self._take_answer(message, bool(traffic.in_session[message.position]))
        for position, messages, sender in traffic.overruns:
            self._findings.add(position, overrun("diagnostic", messages, sender))
        return as_flags(self._findings.take())

    def _take_request(self, request: Request, vehicle_on: bool) -> None:
        if request.can_id in self._ordinary:
            return
        self._orders.request(request, vehicle_on)
        self._probing.request(request)
        if stands_alone(request):
            self._note_tester(request, request.can_id)

    def _take_answer(self, answer: Answer, in_session: bool) -> None:
        self._orders.answer(answer)
        request = answer.request
        if request and not answer.mistaken and request.can_id not in self._ordinary:
            self._probing.answer(answer, request)
            self._note_tester(answer, request.can_id)
        elif in_session and isotp.partner(answer.can_id):  # the tester is behind another gateway
            self._note_tester(answer, answer.can_id)

    def _note_tester(self, message: Request | Answer, can_id: int) -> None:
        if can_id not in self._trained and message.t_us - self._tester_us[0] >= US:
            self._tester_us = [*self._tester_us[1:], message.t_us]
            text = f"a diagnostic tester is present, on {format_id(can_id)}; reading is no attack"
            evidence = Evidence(text, can_ids=(can_id,))
            self._findings.add(message.position, Finding(BUS, TESTER, evidence))
