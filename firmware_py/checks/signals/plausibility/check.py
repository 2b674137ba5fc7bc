"""Compares each signal with both predictions, and says what it should have been."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

import numpy as np

from firmware_py.can.fields import Field
from firmware_py.checks.base import (
    ANY_BEHAVIOUR,
    BEHAVIOUR,
    Check,
    Evidence,
    Flags,
    Role,
    Rule,
    flag_one,
)
from firmware_py.checks.signals.plausibility.own_past import Departure, OwnPast
from firmware_py.checks.signals.plausibility.relations import Relations, SignalDeviation
from firmware_py.checks.signals.plausibility.table import LAYOUT, MAX_ROWS_PER_ID, NONE
from firmware_py.frames import US, Array, format_id
from firmware_py.model.profile import Profile
from firmware_py.preprocess.conditions import Cause
from firmware_py.preprocess.sampler import MAX_WIDTH, Sampler, Samples
from firmware_py.preprocess.traffic import Traffic

_GAP = Cause.FRAMES_LOST | Cause.BACKLOG  # values from before and after it seem to be neighbours
CONTRADICTED = Rule(
    "medium",
    sign="a signal that others contradict",
    harmless=ANY_BEHAVIOUR,
    summed=True,
    yields_to=BEHAVIOUR,
)
LEAPT = replace(
    CONTRADICTED, sign="a signal that leaps", yields_to=BEHAVIOUR | _GAP, reach_us=US // 2
)
STILL_AWAY = Rule("medium", sign="a signal that stays out of its range", role=Role.SUSTAINS)


class Plausibility(Check):
    name = "plausibility"
    needs = "a signal that moves smoothly, or one that others predict"
    protects = "payload"
    limit: ClassVar[str | None] = "step"
    layout = LAYOUT
    most_rows = MAX_ROWS_PER_ID

    @classmethod
    def is_sound(cls, rows: Array) -> bool:
        finite = all(np.isfinite(rows[name]).all() for name in ("gain", "offset", "tolerance"))
        moved = (rows["moved"] > 0) & (rows["moved"] <= rows["width"])
        sound = moved & (rows["period_us"] > 0) & (rows["key"] > 0) & (rows["width"] <= MAX_WIDTH)
        return bool(finite and sound.all())

    def __init__(self, profile: Profile) -> None:
        self._rows = rows = self.model(profile)
        self._sampler = Sampler(rows, profile.ids)
        self._own_past, self._relations = OwnPast(rows), Relations(rows)

    @classmethod
    def model(cls, profile: Profile) -> Array:
        """The rows, in LAYOUT."""
        return profile.tables[cls.name]

    def flag(self, traffic: Traffic) -> Iterator[Flags]:
        if not len(self._rows):
            return
        batch = self._sampler(traffic)
        for poll, position in enumerate(traffic.polls.tolist()):
            samples = Samples(*(column[poll] for column in batch))
            for signal, departure, new in self._own_past.poll(
                samples, int(traffic.frames.t_us[position])
            ):
                evidence = self._leapt(signal, departure, samples)
                yield self._flags(LEAPT if new else STILL_AWAY, position, signal, evidence)
            for lie in self._relations.poll(samples.value, self._own_past.departures):
                yield self._flags(
                    CONTRADICTED, position, lie.signal, self._contradicted(lie, samples)
                )

    def _flags(self, rule: Rule, position: int, signal: int, evidence: Evidence) -> Flags:
        return flag_one(rule, position, int(self._rows["can_id"][signal]), evidence)

    def _evidence(self, signal: int, samples: Samples, value: int, expected: int) -> Evidence:
        row = self._rows[signal]
        payload = bytes(samples.payload[signal, : row["length"]])
        return Evidence("", value, expected, Field.of(row), payload, predicted=True)

    def _leapt(self, signal: int, departure: Departure, samples: Samples) -> Evidence:
        row = self._rows[signal]
        modulus = 1 << int(row["width"])
        before, after = (
            raw - modulus * bool(row["signed"] and raw >= modulus // 2)
            for raw in (departure.before, departure.after)
        )
        most = row["exit_step" if departure.exits else "step"]
        text = f"{Field.of(row)} leapt to {after} and stayed, expected within {most} of {before}"
        return replace(self._evidence(signal, samples, after, before), text=text)

    def _contradicted(self, lie: SignalDeviation, samples: Samples) -> Evidence:
        row, ids = self._rows[lie.signal], self._rows["can_id"]
        references = tuple(dict.fromkeys(ids[lie.references].tolist()))
        suspects = tuple(dict.fromkeys(ids[[lie.signal, *lie.suspects]].tolist()))
        value, expected = round(lie.value), round(lie.expected)
        evidence = self._evidence(lie.signal, samples, value, expected)
        due = str(expected)
        if row["match"] != NONE:
            value, match = int(samples.value[lie.signal]), int(row["match"])
            if expected or row["width"] == 1:
                due = str(expected := match if expected else 1 - match)
                evidence = replace(evidence, observed=value, expected=expected)
            else:
                due, evidence = "another value", replace(evidence, observed=None, predicted=False)
        sources = ", ".join(map(format_id, references))
        text = f"{Field.of(row)} is {value}, expected {due} from {sources}"
        return replace(
            evidence, text=text, references=references, suspects=suspects * (len(suspects) > 1)
        )
