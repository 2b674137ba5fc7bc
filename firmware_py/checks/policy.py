"""A Rule, given with the arguments that checks written for release 0.1.0 use."""

from __future__ import annotations

from firmware_py.checks.base import BEHAVIOUR, NOTICE, STATE_HOLD_US, STRUCTURE, Role, Rule
from firmware_py.frames import US
from firmware_py.preprocess.conditions import Cause


class Policy(Rule):
    def __init__(
        self,
        severity: str,
        repeats: int = 1,
        within_us: int = US,
        circumstantial: bool = False,
        lasting: bool = False,
        growing: bool = False,
        repeats_in_storm: int | None = 1,
        sustains_only: bool = False,
        verbatim: bool = False,
        unconditional: bool = False,
    ) -> None:
        causes = BEHAVIOUR if circumstantial else STRUCTURE
        causes = Cause.WRONG_BUS if verbatim or severity == NOTICE else causes
        role = Role.SYMPTOM if repeats_in_storm is None else Role.OPENS
        super().__init__(
            severity,
            repeats,
            within_us,
            hold_us=STATE_HOLD_US * circumstantial,
            lasting=lasting,
            yields_to=Cause.NONE if unconditional else causes,
            role=Role.SUSTAINS if sustains_only else Role.NEVER_MERGED if verbatim else role,
            reason="new_id" if severity == NOTICE else None,
        )
        vars(self).update(
            circumstantial=circumstantial,
            growing=growing,
            repeats_in_storm=repeats_in_storm,
            sustains_only=sustains_only,
            verbatim=verbatim,
            unconditional=unconditional,
        )
