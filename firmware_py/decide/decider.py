"""Takes the checks' flags in order: suppress, debounce, grade, aggregate."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from operator import itemgetter
from typing import Any

from firmware_py.can.streams import NEVER
from firmware_py.checks.base import BUS, NOTICE, Check, Flags, Role, Rule
from firmware_py.decide.aggregate import MAX_IDS_LISTED, Incidents
from firmware_py.decide.consequences import RecentRequests, refer
from firmware_py.decide.debounce import Debouncer, Describe, Episode
from firmware_py.decide.grades import TWO_SIGNS, Grader, is_attack
from firmware_py.decide.mutes import Mutes
from firmware_py.decide.names import Names
from firmware_py.decide.repeats import Repeats
from firmware_py.decide.suppress import ALLOWANCES, Suppressor
from firmware_py.events import notice
from firmware_py.frames import US, Array, format_id
from firmware_py.model.profile import Profile
from firmware_py.preprocess.conditions import STATE_CAUSES, Condition
from firmware_py.preprocess.fit import Verdict
from firmware_py.preprocess.state import Change
from firmware_py.preprocess.traffic import Traffic

POWER_NOTICE_US = 5 * US  # changes of state closer together than this get one notice

# At this position in the batch, call this with these arguments and the time.
Step = tuple[int, Callable[..., None], tuple[Any, ...]]
# Hears of each flag: its time, ID, check, rule and evidence, and what dropped it or what it joined.
Observer = Callable[[int, int, str, Rule, Describe, str | Episode], None]


class Decider:
    """Call the methods in time order. Events collect in `incidents.events`."""

    def __init__(self, profile: Profile, dropped: dict[str, int], first_number: int) -> None:
        """Each flag that comes to nothing for a reason is counted in `dropped`, by that reason."""
        self.incidents, self.mutes = Incidents(first_number), Mutes()
        self.workshop = False
        self.on_confirm: Callable[[Episode], None] | None = None
        self.on_flag: Observer | None = None
        self._period_us = dict(profile.ids[["can_id", "period_us"]].tolist())
        self._dropped, self._names, self._grader = dropped, Names(profile), Grader(profile)
        self._suppressor, self._repeats = Suppressor(self._period_us), Repeats()
        self._examined, self._changed_us, self._mismatch = 0, NEVER, False
        self._checks: list[Check] = []
        self.wake(NEVER, [], renew=False)

    def wake(self, t_us: int, conditions: Iterable[Condition], renew: bool) -> None:
        """Begin afresh. Budgets and repeats stay as they are, unless they are to `renew`."""
        if renew:
            self._suppressor, self._repeats = Suppressor(self._period_us), Repeats()
        self._suppressor.forget_conditions()
        for condition in conditions:
            self._suppressor.note(condition)
        self.debouncer, self._requests = Debouncer(self._period_us), RecentRequests()
        self._changed_us = t_us

    def end(self, t_us: int) -> None:
        """The traffic has ended, so no answer will come and no incident go on."""
        for check in self._checks:
            for flags in check.flush():
                for n, can_id in enumerate(flags.can_id.tolist()):
                    self._take_flag(check.name, flags, n, 0, can_id, t_us)
        for episode in self.debouncer.unconfirmed(t_us):
            if episode.waiting and episode.rule.awaits_answer:
                episode.confirmed = True
                self._confirm(episode, t_us)
        self.incidents.close_all(t_us)
        self._checks = []

    def take(
        self,
        traffic: Traffic,
        conditions: Iterable[Condition],
        verdicts: Iterable[Verdict],
        found: Mapping[Check, Iterable[Flags]],
    ) -> None:
        self._checks = list(found)
        if traffic.unknown is not None:
            self.mutes.hear(traffic.unknown.frames.can_id)
        steps: list[Step] = [(c.position, self._note_condition, (c,)) for c in conditions]
        steps += [(v.position, self._note_verdict, (v,)) for v in verdicts]
        steps += [(c.position, self._note_change, (c,)) for c in traffic.changes]
        take_flag, t_us = self._take_flag, traffic.frames.t_us
        for check, own in found.items():
            for flags in own:
                pairs = enumerate(zip(flags.position.tolist(), flags.can_id.tolist(), strict=True))
                steps += [(at, take_flag, (check.name, flags, n, at, i)) for n, (at, i) in pairs]
        for position, act, arguments in sorted(steps, key=itemgetter(0)):
            now_us = t_us.item(position)
            if now_us >= self.debouncer.due_us or now_us >= self.incidents.due_us:
                self._advance(now_us, t_us)
            act(*arguments, now_us)
        self._advance(int(t_us[-1]), t_us)
        self._examined += len(t_us)

    def notify(self, t_us: int, reason: str, detail: str, **fields: Any) -> None:
        self.incidents.events.append(notice(t_us, reason, detail, **fields))

    def _advance(self, now_us: int, t_us: Array) -> None:
        """Decide what is due by now, each thing at the first frame that reaches its time."""
        while (due_us := min(self.debouncer.due_us, self.incidents.due_us)) <= now_us:
            reached_us = int(t_us[t_us.searchsorted(due_us)])
            if due_us == self.debouncer.due_us:
                for episode in self.debouncer.take_due():
                    self._confirm(episode, reached_us)
            else:
                self.incidents.take_due(reached_us)

    def _take_flag(
        self, check: str, flags: Flags, n: int, position: int, can_id: int, t_us: int
    ) -> None:
        rule = flags.rule
        before = self.debouncer.episode(t_us, can_id, rule)
        # Nothing that happens later explains an attack that has been confirmed and goes on.
        confirmed = before is not None and before.confirmed
        if flags.withdrawn:
            if before and not confirmed:
                self._discard(before, "answered")
            return
        describe = partial(self._names.fields, flags, n, position, can_id, self._checks)
        reason = "" if confirmed else self._suppress(t_us, can_id, rule, describe)
        reason = reason or "file" * self.mutes.drops(can_id, check, rule, describe)
        if reason:
            self._count(reason, 1)
        elif episode := self.debouncer.add(
            t_us, self._examined + position, can_id, check, rule, describe
        ):
            if confirmed:
                self._report(episode, t_us, 1)
            else:
                self._confirm(episode, t_us)
        if self.on_flag:
            outcome = reason or self.debouncer.episode(t_us, can_id, rule) or ""
            self.on_flag(t_us, can_id, check, rule, describe, outcome)

    def _suppress(self, t_us: int, can_id: int, rule: Rule, describe: Describe) -> str:
        reason = self._suppressor.explain(t_us, can_id, rule)
        if not reason and rule.yields_to & STATE_CAUSES:
            request = self._requests.before(t_us, lambda: (can_id, *describe()[0].can_ids))
            if request:
                self.incidents.keep_open(request, t_us)
        return reason

    def _follows_attack(self, t_us: int, can_ids: Sequence[int] | None) -> bool:
        """Whether an attack may be what changes the state of these IDs; None is all trained."""
        request = self._requests.before(t_us, lambda: can_ids or list(self._period_us))
        if request and request.incident and is_attack(request.grade):
            return True
        return any(map(self.incidents.is_attacked, can_ids or [BUS]))

    def _note_condition(self, condition: Condition, t_us: int) -> None:
        _, cause, until_us, can_ids = condition
        if cause in STATE_CAUSES and until_us > t_us and self._follows_attack(t_us, can_ids):
            return
        self._suppressor.note(condition)
        for e in self.debouncer.unconfirmed(t_us) if ALLOWANCES[cause].retroactive else ():
            reason = self._suppressor.explain_earlier(cause, t_us, e.can_id, e.rule, e.first_us)
            if reason:
                self._count(reason, e.count)
                self._discard(e, reason)

    def _discard(self, episode: Episode, reason: str) -> None:
        episode.dropped_by = reason
        self.debouncer.discard(episode)

    def _confirm(self, episode: Episode, t_us: int) -> None:
        rule, evidence = episode.rule, episode.evidence
        if self.on_confirm:
            self.on_confirm(episode)
        if evidence.disturbance:
            self._requests.note(episode)
        if rule.severity != NOTICE and rule.role is not Role.SUSTAINS:
            request = self._requests.before(
                episode.first_us, lambda: (episode.can_id, *evidence.can_ids)
            )
            if request and not rule.kind:
                refer(episode, request, t_us)
            episode.grade = self._grader.grade(episode, t_us)
        self._report(episode, t_us, episode.count)

    def _report(self, episode: Episode, t_us: int, frames: int) -> None:
        rule = episode.rule
        if rule.role is Role.SUPPORTS and episode.grade.basis != TWO_SIGNS:
            return
        # An ECU that was reset changes its state. That explains no forged frame.
        if self.workshop and (rule.workshop or (episode.request and rule.yields_to & STATE_CAUSES)):
            episode.dropped_by = "workshop"
            self._count("workshop", frames)
            if episode.count == frames:
                self.incidents.excuse(episode, t_us, "workshop")
        elif self.incidents.is_new_anomaly(episode) and not self._repeats.tell(episode, t_us):
            episode.dropped_by = "repeat"
            self._count("repeat", frames)
        else:
            self.incidents.add(episode, t_us, frames)

    def _count(self, reason: str, flags: int) -> None:
        self._dropped[reason] = self._dropped.get(reason, 0) + flags

    def _note_verdict(self, verdict: Verdict, t_us: int) -> None:
        self._mismatch = verdict.fits is False
        if self._mismatch:
            remedy = "alerts are off until it does; check the connector and the bundle"
            detail = f"the bundle does not fit: {verdict.why}; {remedy}"
            self.notify(t_us, "bundle_mismatch", detail)
        else:
            self.notify(t_us, "bundle_fits", f"the bundle fits: {verdict.why}; alerts are on")

    def _note_change(self, change: Change, t_us: int) -> None:
        is_news = t_us - self._changed_us > POWER_NOTICE_US and not self._mismatch
        self._changed_us = t_us
        if not is_news or (change.stopped and self._follows_attack(t_us, change.can_ids or None)):
            return
        moved = f"{change.started} scheduled IDs started"
        moved = moved if change.started else f"{change.stopped} scheduled IDs stopped"
        if change.can_ids:
            names = list(map(format_id, change.can_ids[:MAX_IDS_LISTED]))
            detail = f"{moved} together, as they did in training"
            self.notify(t_us, "vehicle_state", detail, can_ids=names)
        else:
            key = "key-on" if change.fully_on else "key-off"
            self.notify(t_us, "vehicle_state", f"{moved}, as at {key}")
