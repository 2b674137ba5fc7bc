"""What protects each ID of a bundle, from what data, and how two bundles differ in that."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from firmware_py.can.fields import WORD_BITS, Field
from firmware_py.checks import CHECKS, REPLACED
from firmware_py.decide import names
from firmware_py.decide.grades import Grader
from firmware_py.engine.track import rules_of
from firmware_py.frames import US, Array, format_id
from firmware_py.model.profile import Profile
from training.learning.coverage import bus_checks, coverage
from training.learning.threats import claims

LIMITS = {name: check.limit for name, check in CHECKS.items() if check.limit}  # 0 or inf is none
NOTABLE_FACTOR = 1.25
PERIOD_TOLERANCE = 0.1


@dataclass(frozen=True)
class Change:
    can_id: str  # or "bus"
    gained: list[str]
    lost: list[str]
    other: list[str]

    def __str__(self) -> str:
        parts = [
            f"{word} {', '.join(rules)}"
            for word, rules in (("gained", self.gained), ("lost", self.lost))
            if rules
        ]
        return "; ".join([*self.other, *parts])


def protection(profile: Profile) -> list[dict[str, Any]]:
    """A row for each trained ID."""
    named = names.Names(profile)
    origin, rules = profile.origin, _rules(profile)
    raises, promoted = claims(profile), _promoted(profile)
    updated = {
        name: n for n, update in enumerate(origin.get("updates", ()), 1) for name in update["ids"]
    }
    return [
        {
            "can_id": (name := format_id(can_id)),
            "message": named.of(can_id)[0] or None,
            "period_ms": period_us / 1000 or None,
            "frames": frames,
            "seconds": round(frames * period_us / US) if period_us else None,
            "captures": origin.get("captures_by_id", {}).get(name),
            "update": updated.get(name),
            "rules": list(rules[can_id]),
            "promoted": promoted.get(can_id, []),
            "raises": {
                threat.replace(" ", "_"): claim.grade
                for threat, claim in raises.get(can_id, {}).items()
            },
        }
        for can_id, frames, period_us in profile.ids[["can_id", "frames", "period_us"]].tolist()
    ]


def changes(old: Profile, new: Profile) -> Iterator[Change]:
    before, after = _rules(old), _rules(new)
    periods = [dict(profile.ids[["can_id", "period_us"]].tolist()) for profile in (old, new)]
    whole = [dict.fromkeys(bus_checks(profile), 0.0) for profile in (old, new)]
    promoted = _promoted(old), _promoted(new)

    def regraded(can_id: int) -> Iterator[str]:
        before, after = (own.get(can_id, []) for own in promoted)
        for word, ours, theirs in (("promoted", after, before), ("demoted", before, after)):
            if checks := [check for check in ours if check not in theirs]:
                yield f"{word} {', '.join(checks)}"

    found = [_change("bus", whole[0], whole[1], [])]
    for can_id in sorted(before.keys() | after.keys()):
        other = [*_schedule_change(*(own.get(can_id) for own in periods)), *regraded(can_id)]
        found.append(
            _change(format_id(can_id), before.get(can_id, {}), after.get(can_id, {}), other)
        )
    return (change for change in found if change.gained or change.lost or change.other)


def _promoted(profile: Profile) -> dict[int, list[str]]:
    grader, found = Grader(profile), dict[int, list[str]]()
    for can_id, check in rules_of(profile):
        if grader.is_promoted(can_id, check):
            found.setdefault(can_id, []).append(check)
    return found


def _change(name: str, old: dict[str, float], new: dict[str, float], other: list[str]) -> Change:
    for rule in (rule for rule in old if old[rule] and new.get(rule)):
        if (factor := max(new[rule] / old[rule], old[rule] / new[rule])) >= NOTABLE_FACTOR:
            other.append(f"{rule} {factor:.1f}x {'looser' if new[rule] > old[rule] else 'tighter'}")
    return Change(name, [r for r in new if r not in old], [r for r in old if r not in new], other)


def _schedule_change(old_us: int | None, new_us: int | None) -> Iterator[str]:
    if old_us is None or new_us is None:
        yield "a new ID" if old_us is None else "no longer known"
    elif abs(new_us - old_us) > PERIOD_TOLERANCE * old_us:
        old, new = (f"{us / 1000:.0f} ms" if us else "none" for us in (old_us, new_us))
        yield f"period {old} -> {new}"


def _rules(profile: Profile) -> dict[int, dict[str, float]]:
    """By ID: each rule in words, with its limit, or 0 if it has none."""
    rules: dict[int, dict[str, float]] = {can_id: {} for can_id in profile.ids["can_id"].tolist()}
    for check, armed in coverage(profile).items():
        table = profile.tables[check]
        for can_id in profile.ids["can_id"][armed].tolist():
            for row in table[table["can_id"] == can_id]:
                limit = float(row[LIMITS[check]]) if check in LIMITS else 0.0
                words = f"{REPLACED.get(check, check)} {_place(row)}".strip()
                rules[can_id][words] = max(
                    rules[can_id].get(words, 0), limit if limit < 1e30 else 0
                )
            if not (table["can_id"] == can_id).any():  # the paper's forest needs no row
                rules[can_id][check] = 0.0
    return rules


def _place(row: Array) -> str:
    if "view" not in (row.dtype.names or ()) or row["width"] == WORD_BITS:
        return ""
    return f"on {Field.of(row)}"
