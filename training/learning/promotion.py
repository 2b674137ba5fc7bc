"""Gives the grade of alert to the rules whose track record meets the budget.

Rules that are picked for having been quiet look better than they are: some were only lucky. But
while those that have not fired yet would together break the budget, further rules must be firing
for the first time at least that often. A sequential test on that count says when they cannot be,
however often it is asked. It serves for the rules that have fired m times or less too, if each
rule's first m + 1 firings are counted.

More firings never lower that count, so none can shorten the hours that a rule needs.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from firmware_py.bundle.track import Page, fingerprints
from firmware_py.checks import CHECKS
from firmware_py.decide.grades import Grader
from firmware_py.engine.track import RuleKey, Tally, rules_of
from firmware_py.frames import Array
from firmware_py.logs.pulled import run_of_drive
from firmware_py.model.profile import HELD_OUT, PROOFS, TRACK_RECORD, Profile
from training.data.rates import CONFIDENCE
from training.learning.heldout import Tried

# The test weighs the budget against this share of it. A larger one asks more hours of a vehicle
# that never surprises, and fewer for each surprise.
HOPED_SHARE = 1 / 3
NAMES_THE_MODELS_FINDINGS = {"rate", "slow", "clock"}  # with all three, `forest` never fires

Tallies = dict[tuple[RuleKey, str], Tally]  # by the rule and its fingerprint


class Standing(NamedTuple):
    hours: float
    fired: int
    needed_hours: float
    earlier_s: int = 0  # behind a promotion that the bundle has already

    @property
    def promoted(self) -> bool:
        return self.earlier_s > 0 or self.hours >= self.needed_hours


@dataclass(frozen=True)
class Promotion:
    budget: float
    rules: dict[RuleKey, Standing]  # those that give anomalies without a track record
    fired: Counter[RuleKey]  # every rule that has, also one that has since been changed
    quiet_hours: float  # that a rule needs which has never fired
    pages: dict[str, int]  # the files that counted, and how many rules fired in each
    other_pages: int  # of bundles that have no rule in common with this one
    changed: int  # rules of the pages that counted, which this bundle does not have


def needed_hours(own: int, firings: Collection[int], budget: float) -> float:
    """For a rule that has fired `own` times. `firings` has every rule's count."""
    count = sum(min(fired, own + 1) for fired in firings)
    # From then on, the likelihood ratio of the two Poisson rates is over 1 / (1 - CONFIDENCE).
    odds = -math.log(1 - CONFIDENCE) - count * math.log(HOPED_SHARE)
    return odds / (budget * (1 - HOPED_SHARE))


def held_out_table(tried: Iterable[Tried], more_firings: Iterable[RuleKey] = ()) -> Array:
    totals: dict[RuleKey, Array] = {}
    for part in tried:
        recorded = bool(run_of_drive(part.capture))
        for rule, (seconds, fired) in part.tallies.items():
            totals[rule] = totals.get(rule, 0) + np.array([seconds, seconds * recorded, fired])
    for rule in more_firings:
        totals[rule] = totals.get(rule, 0) + np.array([0, 0, 1])
    rows = [(*rule, *own.astype(int)) for rule, own in totals.items()]
    return np.sort(np.array(rows, HELD_OUT))


def candidates(profile: Profile) -> list[RuleKey]:
    """The rules that can give an anomaly."""
    grader, idle = Grader(profile), NAMES_THE_MODELS_FINDINGS.issubset(profile.checks)

    def can(can_id: int, name: str) -> bool:
        proven = CHECKS[name].provable and grader.is_proven(can_id, name)
        return not (CHECKS[name].contradicts or proven or (name == "forest" and idle))

    return [rule for rule in rules_of(profile) if can(*rule)]


def promote(
    profile: Profile,
    budget: float,
    pages: Mapping[str, Page] | None = None,
    bus: str | None = None,
    held_out: Iterable[Tried] = (),
) -> tuple[Profile, Promotion]:
    """From the bundle's own held-out trials, and this further evidence. Earlier promotions stand,
    or an attack could take them away; but not under a smaller budget.
    """
    marks, pages, held_out = fingerprints(profile), pages or {}, list(held_out)
    seen = {name: _rows_of(page, bus) for name, page in pages.items()}
    seen = {name: rows for name, rows in seen.items() if not rows.keys().isdisjoint(marks.items())}
    names = [*(part.capture for part in held_out), *(c["name"] for c in captures_of(profile))]
    runs = set(map(run_of_drive, names))
    live = _total(seen.values())
    recorded = _total(rows for name, rows in seen.items() if pages[name].runs & runs)
    own = profile.tables.get("held_out", np.zeros(0, HELD_OUT))
    tallies = _joined(np.concatenate([own, held_out_table(held_out)]), live, recorded, marks)
    firings = [tally.fired for tally in tallies.values() if tally.fired]
    needed = {count: needed_hours(count, firings, budget) for count in {0, *firings}}
    standings, fired, earlier_s = {}, Counter[RuleKey](), _earlier_s(profile, budget)
    for rule in candidates(profile):
        seconds, count = tallies.get((rule, marks[rule]), Tally())
        standings[rule] = Standing(seconds / 3600, count, needed[count], earlier_s.get(rule, 0))
    for (rule, _), tally in tallies.items():
        fired[rule] += tally.fired
    counted = {name: sum(tally.fired > 0 for tally in rows.values()) for name, rows in seen.items()}
    others, changed = len(pages) - len(seen), len(live.keys() - marks.items())
    promotion = Promotion(budget, standings, +fired, needed[0], counted, others, changed)
    return _with(profile, promotion), promotion


def _rows_of(page: Page, bus: str | None) -> Tallies:
    """The only bus of a bundle has no name."""
    only = bus is None and len({row[0] for row in page.rows}) == 1
    return {
        ((can_id, check), mark): tally
        for (name, can_id, check, mark), tally in page.rows.items()
        if only or name in (bus, None)
    }


def _earlier_s(profile: Profile, budget: float) -> dict[RuleKey, int]:
    rows = profile.tables["proofs"]
    stands = budget >= profile.origin.get("track_record", {}).get("budget", math.inf)
    own = rows[(rows["basis"] == TRACK_RECORD) & stands].tolist()
    return {(can_id, check.decode(errors="replace")): seconds for can_id, check, _, seconds in own}


def captures_of(profile: Profile) -> list[dict[str, Any]]:
    """All that it was learned from, as the manifest describes them."""
    origin = profile.origin
    updates = [capture for update in origin.get("updates", ()) for capture in update["captures"]]
    return [*origin.get("captures", ()), *origin.get("supplements", ()), *updates]


def _total(pages: Iterable[Tallies]) -> Tallies:
    total: Tallies = {}
    for key, tally in (row for rows in pages for row in rows.items()):
        total[key] = total.get(key, Tally()).plus(tally)
    return total


def _joined(
    held_out: Array, live: Tallies, recorded: Tallies, marks: Mapping[RuleKey, str]
) -> Tallies:
    """`recorded` is the part of `live` from runs whose drives were held out too. Those may be the
    same hours and the same firings, so of the two only the larger counts.
    """
    tallies, of_drives = dict(live), dict[RuleKey, Tally]()
    for can_id, check, seconds, recorded_s, fired in held_out.tolist():
        rule = can_id, check.decode(errors="replace")
        key = rule, marks.get(rule, "")
        tallies[key] = tallies.get(key, Tally()).plus(Tally(seconds, fired))
        of_drives[rule] = of_drives.get(rule, Tally()).plus(Tally(recorded_s, fired))
    for (rule, mark), tally in recorded.items():
        other = of_drives.get(rule, Tally())
        twice = Tally(-min(tally.seconds, other.seconds), -min(tally.fired, other.fired))
        tallies[rule, mark] = tallies[rule, mark].plus(twice)
        of_drives[rule] = other.plus(Tally(0, twice.fired))
    return tallies


def _with(profile: Profile, promotion: Promotion) -> Profile:
    rows = [
        (*rule, TRACK_RECORD, own.earlier_s or min(math.ceil(3600 * own.hours), 2**32 - 1))
        for rule, own in promotion.rules.items()
        if own.promoted
    ]
    proofs = np.concatenate([without_promotions(profile.tables["proofs"]), np.array(rows, PROOFS)])
    record = {
        "budget": promotion.budget,
        "hours": round(max((own.hours for own in promotion.rules.values()), default=0), 3),
        "fired": len(promotion.fired),
        "needed_hours": round(promotion.quiet_hours, 3),
    }
    return replace(
        profile,
        tables={**profile.tables, "proofs": proofs[proofs["can_id"].argsort(kind="stable")]},
        origin={**profile.origin, "track_record": record},
    )


def without_promotions(proofs: Array) -> Array:
    kept: Array = proofs[proofs["basis"] != TRACK_RECORD]
    return kept
