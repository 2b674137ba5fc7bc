"""Alert or anomaly. Evidence is an alert when no one harmless event can explain it.

Each rule names the harmless events that may give its sign. A contradiction names none. Two signs on
one ID or ECU are an alert if they share none. A track record in the bundle clears a rule's list.
"""

from __future__ import annotations

from firmware_py.can.recent import Recent
from firmware_py.checks.base import BUS, Harmless, Role, Rule
from firmware_py.decide.debounce import Episode, Grade
from firmware_py.events import ALERT, ANOMALY
from firmware_py.frames import US, format_id
from firmware_py.model.moments import GLOBAL_ID
from firmware_py.model.profile import TRACK_RECORD, Profile

TOGETHER_US = 3 * US  # between the beginnings of two signs; the slowest rules take 2 s to see one
AT_ONCE_US = 300_000  # likewise for two weak signs; each is dated to a poll or two
MEMORY_US = 2 * TOGETHER_US  # the later sign is confirmed within that long again
MAX_IDS = 1024  # whose signs are remembered
TWO_SIGNS, PROMOTED = "two_signs", "track_record"
UNTRAINED, SETTING = "untrained", "setting"  # the bases that say nothing of an attack

WORDS = {
    Harmless.STATE: "a state that training lacked",
    Harmless.MODE: "a variant of the message that training lacked",
    Harmless.NEW_DEVICE: "a device that is new or has woken",
    Harmless.DAMAGE: "a damaged frame",
    Harmless.RESTART: "an ECU's restart",
    Harmless.RESCHEDULE: "an ECU that restarts its timer",
}


def is_attack(grade: Grade) -> bool:
    return grade.basis not in (UNTRAINED, SETTING)


def _together(one: Episode, other: Episode) -> bool:
    both_weak = one.rule.role is other.rule.role is Role.SUPPORTS
    apart_us = (one.first_us - one.rule.lag_us) - (other.first_us - other.rule.lag_us)
    return abs(apart_us) <= (AT_ONCE_US if both_weak else TOGETHER_US)


class Grader:
    """Call the methods in time order."""

    def __init__(self, profile: Profile) -> None:
        self._graded, rows = profile.graded, profile.tables.get("proofs")
        self._takes_structure_on_trust = rows is None  # as the release that made the bundle did
        self._proven: set[tuple[int, str]] = set()
        self._quiet_s: dict[tuple[int, str], int] = {}
        for can_id, check, basis, seconds in () if rows is None else rows.tolist():
            key = BUS if can_id == GLOBAL_ID else can_id, check.decode(errors="replace")
            if basis == TRACK_RECORD:
                self._quiet_s[key] = seconds
            else:
                self._proven.add(key)
        self._signs: Recent[int, dict[Rule, Episode]] = Recent(MAX_IDS, MEMORY_US)

    def is_proven(self, can_id: int, check: str) -> bool:
        return self._takes_structure_on_trust or (can_id, check) in self._proven

    def is_promoted(self, can_id: int, check: str) -> bool:
        return (can_id, check) in self._quiet_s

    def grade(self, episode: Episode, t_us: int) -> Grade:
        """Of an episode that has just been confirmed."""
        signs = self._signs.get(episode.can_id, t_us) or {}
        others = [e for e in signs.values() if _together(e, episode)]
        self._signs.put(episode.can_id, t_us, {**signs, episode.rule: episode})
        grade = self._grade(episode, [episode.request, *others] if episode.request else others)
        if grade.event == ANOMALY and not self._graded and episode.rule.role is not Role.SUPPORTS:
            return Grade(ALERT, SETTING, f"{grade.why}, but every anomaly is an alert here")
        return grade

    def _grade(self, episode: Episode, others: list[Episode]) -> Grade:
        rule, harmless = episode.rule, self._harmless(episode)
        if not harmless:
            why = f"a healthy vehicle never shows {rule.sign}" if rule.sign else ""
            return Grade(ALERT, "contradiction", why)
        for other in others:
            means = (rule.means or other.rule.means).format(format_id(episode.can_id))
            if not harmless & self._harmless(other) and (means or rule.role is not Role.SUPPORTS):
                why = f"no one harmless event explains both {other.rule.sign} and {rule.sign}"
                return Grade(ALERT, TWO_SIGNS, f"{means}: " * bool(means) + why)
        if quiet_s := self._quiet_s.get((episode.can_id, episode.check)):
            why = f"this vehicle seldom or never showed {rule.sign} in {quiet_s / 3600:,.1f} hours"
            return Grade(ALERT, PROMOTED, why)
        why = next(f"{words} could cause this" for one, words in WORDS.items() if one in harmless)
        unproven = "training has not proven this ID's structure, so " * rule.provable
        return Grade(ANOMALY, UNTRAINED, unproven + why)

    def _harmless(self, episode: Episode) -> Harmless:
        proven = episode.rule.provable and self.is_proven(episode.can_id, episode.check)
        return Harmless.NONE if proven else episode.rule.harmless
