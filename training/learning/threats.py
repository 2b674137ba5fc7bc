"""What each kind of attack on an ID would raise, as far as the bundle's rules tell.

`evaluate --simulate` holds these claims against attacks in the user's own drives.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from firmware_py.can.fields import Field
from firmware_py.checks import CHECKS
from firmware_py.checks.presence.silence import SILENT
from firmware_py.checks.signals.plausibility import Plausibility
from firmware_py.checks.signals.plausibility.table import NONE
from firmware_py.checks.timing.model import timing_rows
from firmware_py.decide.grades import Grader
from firmware_py.events import ALERT, ANOMALY
from firmware_py.frames import US, Array, format_id
from firmware_py.model.profile import Profile
from firmware_py.model.timing import Feature, limits
from firmware_py.preprocess.state import FAST_PERIOD_US
from firmware_py.preprocess.traffic import POLL_US
from training.learning.coverage import bus_checks, coverage

NOTHING = "nothing"
GRADES = (ALERT, ANOMALY, NOTHING)
INJECTION, TAKEOVER, SILENCE, FALSE_VALUE = "injection", "takeover", "silence", "false value"
THREATS = {
    INJECTION: "forged frames beside the true ones",
    TAKEOVER: "another device sends it instead, at most phases",
    SILENCE: "the ID stops while the vehicle is on",
    FALSE_VALUE: "a calm signal that is checked steps past its limit",
}
ON_THE_BUS = {
    "flood": "a flood",
    "unknown_ids": "fuzzing",
    "rogue": "a foreign device",
    "lone_id": "keyless theft",
    "diagnostics": "a diagnostic command",
    "j1939": "a J1939 attack",
}
ID_HEADER, TALLY_HEADER = ("ID", *THREATS), ("attack", *GRADES, "what is meant")
MAX_SHARE_OF_RANGE = 0.5  # a signal whose limit is wider is not worth calling checked
MIN_SHARE_OF_PHASES = 0.5
INJECTION_PERIODS = 6  # of a slow ID: three frames outvoted, and three odd windows


class Step(NamedTuple):
    """The least lie about one signal that stands out."""

    field: Field
    size: float  # raw
    share: float  # of the range that training showed


class Claim(NamedTuple):
    grade: str = NOTHING
    limit: str = ""  # on what it holds for, in a few words
    after_s: float = 0.0  # it takes this long
    steps: tuple[Step, ...] = ()  # for a false value

    def __str__(self) -> str:
        return f"{self.grade} {self.limit}".rstrip()


def claims(profile: Profile) -> dict[int, dict[str, Claim]]:
    """By ID and threat. Of the paper's method, which flags benign traffic too, none is made."""
    if profile.paper:
        return {}
    armed, grader, timing = coverage(profile), Grader(profile), timing_rows(profile)
    step_ms = limits(timing)[:, Feature.PHASE_STEP_MS]
    signals = _checked_signals(profile)

    def claim(slot: int, check: str, details: Claim) -> Claim:
        name = "forest" if check not in armed and CHECKS[check].reads_model else check
        can_id = int(profile.ids["can_id"][slot])
        if name not in armed or not armed[name][slot]:
            return Claim()
        proven = CHECKS[check].provable and grader.is_proven(can_id, name)
        alerts = proven or grader.is_promoted(can_id, name) or not profile.graded
        return details._replace(grade=ALERT if alerts else ANOMALY)

    found = {}
    for slot, (can_id, period_us) in enumerate(profile.ids[["can_id", "period_us"]].tolist()):
        own = dict.fromkeys(THREATS, Claim())
        slow = _after(INJECTION_PERIODS * period_us / US) if period_us > FAST_PERIOD_US else Claim()
        own[INJECTION] = claim(slot, "rate", slow)
        if (share := 1 - 2000 * step_ms[slot] / max(period_us, 1)) >= MIN_SHARE_OF_PHASES:
            own[TAKEOVER] = claim(slot, "clock", Claim(limit=f"at {share:.0%} of phases"))
        if after_s := _silence_s(profile, can_id):
            own[SILENCE] = claim(slot, "silence", _after(after_s))
        for check, steps in signals.get(can_id, {}).items():
            limit = (
                f"on {len(steps)} signal(s), from {max(s.share for s in steps):.0%} of the range"
            )
            own[FALSE_VALUE] = claim(slot, check, Claim(limit=limit, steps=tuple(steps)))
        found[can_id] = own
    return found


def _after(seconds: float) -> Claim:
    return Claim(limit=f"after {seconds:.0f} s", after_s=seconds)


def _silence_s(profile: Profile, can_id: int) -> float:
    rows = profile.tables.get("silence")
    limits_us = () if rows is None else rows["limit_us"][rows["can_id"] == can_id].tolist()
    return sum(limit + SILENT.repeats * POLL_US + SILENT.hold_us for limit in limits_us) / US


def _checked_signals(profile: Profile) -> dict[int, dict[str, list[Step]]]:
    """By ID and check."""
    found: dict[int, dict[str, list[Step]]] = {}
    for name in profile.checks:
        if issubclass(check := CHECKS[name], Plausibility):
            rows = check.model(profile)
            for row, size, span in zip(rows, _least_steps(rows), _spans(rows), strict=True):
                if size <= MAX_SHARE_OF_RANGE * span and row["match"] == NONE:
                    step = Step(Field.of(row), float(size), float(size / span))
                    found.setdefault(int(row["can_id"]), {}).setdefault(name, []).append(step)
    return found


def _least_steps(rows: Array) -> Array:
    """Against its own past, or against a proven reference or any two. Infinity if there is none."""
    known = np.isin(rows["reference"], rows["key"]) & (rows["tolerance"] > 0)
    believed = (known.sum(axis=1) > 1) | (known & (rows["proven"] > 0)).any(axis=1)
    # Every reference must disagree, and from two tolerances on, that adds up fastest.
    predicted = np.where(believed, 2 * (rows["tolerance"] * known).max(axis=1), np.inf)
    least: Array = np.minimum(np.where(rows["step"] > 0, rows["step"], np.inf), predicted)
    return least


def _spans(rows: Array) -> Array:
    """A signed number's raw values wrap round, so only its relations show its range."""
    span = np.where(rows["signed"], rows["high"] - rows["low"], rows["ceiling"] - rows["floor"])
    return np.where(np.isfinite(span), span, 0)


def by_id(profile: Profile) -> list[list[object]]:
    """See ID_HEADER."""
    return [[format_id(can_id), *own.values()] for can_id, own in claims(profile).items()]


def tally(found: dict[int, dict[str, Claim]]) -> Iterator[list[object]]:
    """For each threat, on how many IDs it gets each of GRADES."""
    for threat, meaning in THREATS.items():
        counts = Counter(own[threat].grade for own in found.values())
        yield [threat, *(counts[grade] for grade in GRADES), meaning]


def bus_sentence(profile: Profile) -> str:
    lone = coverage(profile).get("lone_id", np.zeros(0)).any()
    armed = {*bus_checks(profile), *["lone_id"] * bool(lone)}
    raising = ", ".join(words for name, words in ON_THE_BUS.items() if name in armed)
    missed = ", ".join(w for name, w in ON_THE_BUS.items() if name not in armed and name != "j1939")
    parts = [f"{raising}: an alert"] * bool(raising) + [f"{missed}: nothing"] * bool(missed)
    return f"On the whole bus, {'; '.join(parts)}."
