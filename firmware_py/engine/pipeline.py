"""Takes each batch through the stages."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any

from firmware_py.can.streams import NEVER
from firmware_py.checks import CHECKS
from firmware_py.checks.base import BUS, NOTICE, Evidence, Flags
from firmware_py.engine.fit import FitWatch
from firmware_py.engine.incidents import Incidents
from firmware_py.engine.names import Names
from firmware_py.events import Event, event, notice
from firmware_py.frames import ERROR, US, FrameBatch
from firmware_py.model.profile import Profile
from firmware_py.preprocess.power import Change, PowerWatch
from firmware_py.preprocess.router import Router
from firmware_py.preprocess.timeline import SLEEP_US, Stretch, Timeline
from firmware_py.preprocess.traffic import SETTLE_US, Traffic

MAX_BATCH = 2048  # larger batches are cut, which bounds memory
POWER_NOTICE_US = 5 * US  # changes closer together than this get one notice

Step = tuple[int, Callable[[int], None]]  # at this position in the batch, call this with its time


@dataclass
class Counts:
    frames: int = 0  # data frames
    remote_frames: int = 0
    error_frames: int = 0
    alerts: int = 0
    dropped: int = 0


class Engine:
    """However the traffic is cut into batches, the events are the same."""

    def __init__(self, profile: Profile, counts: Counts | None = None) -> None:
        """An engine that takes over from another continues its `counts`."""
        ids = profile.ids
        self.counts = counts or Counts()
        periods = dict(zip(ids["can_id"].tolist(), ids["period_us"].tolist(), strict=True))
        self.incidents = Incidents(periods, self.counts.alerts + 1)
        self.fit = FitWatch(ids)
        self._checks = [CHECKS[name](profile) for name in profile.checks]
        self._names = Names(profile)
        self._timeline, self._router, self._power = Timeline(), Router(ids), PowerWatch(ids)
        self._now_us = self._frame_us = self._woke_us = self._changed_us = NEVER
        self._offset_us = self._examined = 0
        self._muted = False
        self.asleep = True
        self.armed = False  # the bus has been awake for long enough for the checks to start

    @property
    def now_us(self) -> int:
        """The latest frame's or tick's time, on the frames' own clock."""
        return 0 if self._now_us == NEVER else self._now_us - self._offset_us

    def feed(self, frames: FrameBatch) -> list[Event]:
        if not (is_data := frames.is_data).all():
            is_error = frames.can_id & ERROR != 0
            self.counts.error_frames += int(is_error.sum())
            self.counts.remote_frames += int((is_data == is_error).sum())
            frames = frames[~is_error]  # remote frames take bus time, so they count towards a flood
        self.counts.frames += int(is_data.sum())
        events: list[Event] = []
        for batch in frames.split(MAX_BATCH):
            for stretch in self._timeline.stretches(batch):
                if stretch.leap_us or self.asleep:
                    events += self._resume(stretch)
                self._examine(self._router(stretch.frames, stretch.behind))
                events += self._take()
        return events

    def tick(self, t_us: int) -> list[Event]:
        """Tell the engine that it is `t_us` on the frames' clock, and no frame has come."""
        now_us = t_us + self._offset_us
        # A shorter pause is left to the frame that ends it, as it is in a recording.
        if self._frame_us == NEVER or now_us - self._frame_us < SLEEP_US:
            return []
        self._now_us = now_us = max(self._now_us, now_us)
        self.incidents.state_change(now_us, fully_on=False)
        self.incidents.advance(now_us, lambda _: now_us)
        if not self.asleep:
            self._notify(now_us, "bus_asleep", f"no frame for {SLEEP_US / US:g} s")
        self.asleep = True
        return self._take()

    def note_loss(self, frames: int = 0) -> None:
        """The receiver lost frames, `frames` if it knows, before the next one that it feeds."""
        self.counts.dropped += frames
        self._router.note_loss()

    def finish(self) -> list[Event]:
        """Close the open incidents."""
        self.incidents.close_all(self._now_us)
        return self._take()

    def summary(self) -> Event:
        return event("summary", self.now_us, **vars(self.counts))

    def scan(self, batches: Iterable[FrameBatch]) -> Iterator[Event]:
        """Every event of a whole capture, the summary last."""
        for batch in batches:
            yield from self.feed(batch)
        yield from self.finish()
        yield self.summary()

    def _resume(self, stretch: Stretch) -> list[Event]:
        """Begin afresh at the first frame, after a sleep, or after a step of the clock."""
        events = self.finish() if stretch.leap_us < 0 else []
        self._offset_us = stretch.offset_us
        self._now_us = self._woke_us = self._changed_us = t_us = int(stretch.frames.t_us[0])
        self._router.restart(t_us)
        self.incidents.state_change(t_us, fully_on=False)
        self.incidents.advance(t_us, lambda _: t_us)
        leap_s = stretch.leap_us / US
        if leap_s < 0:
            self._notify(t_us, "clock_step", f"the clock stepped back {-leap_s:.3f} s")
        elif leap_s:
            self._notify(t_us, "bus_awake", f"frames again after {leap_s:.1f} s without any")
        self.asleep = False
        return events

    def _examine(self, traffic: Traffic) -> None:
        steps: list[Step] = [
            (position, partial(self._judge_fit, fits, why))
            for position, fits, why in self.fit.verdicts(traffic)
        ]
        steps += [
            (change.position, partial(self._change_power, change))
            for change in self._power.changes(traffic)
        ]
        for check in self._checks:
            for flags in check.flag(traffic):
                steps += self._flag_steps(check.name, flags)
        t_us = traffic.frames.t_us

        def reached(due_us: int) -> int:
            return int(t_us[t_us.searchsorted(due_us)])

        for position, act in sorted(steps, key=itemgetter(0)):
            now_us = int(t_us[position])
            self.incidents.advance(now_us, reached)
            act(now_us)
        self._frame_us = int(t_us[-1])
        self._now_us = max(self._now_us, self._frame_us)
        self.incidents.advance(self._frame_us, reached)
        self._examined += len(t_us)
        self.armed |= bool(traffic.awake[-1])

    def _flag_steps(self, check: str, flags: Flags) -> Iterator[Step]:
        policy = flags.policy

        def act(n: int, position: int, can_id: int, t_us: int) -> None:
            awake = (
                policy.as_published
                or policy.severity == NOTICE
                or t_us - self._woke_us >= SETTLE_US
            )
            if policy.unconditional or (awake and not self._muted):
                describe = partial(self._describe, flags, n, position, can_id)
                frame = self._examined + position
                self.incidents.flag(t_us, frame, can_id, check, policy, describe)

        pairs = zip(flags.position.tolist(), flags.can_id.tolist(), strict=True)
        return ((at, partial(act, n, at, can_id)) for n, (at, can_id) in enumerate(pairs))

    def _describe(
        self, flags: Flags, n: int, position: int, can_id: int
    ) -> tuple[Evidence, Mapping[str, Any]]:
        evidence = flags.evidence(n)
        fields: dict[str, Any] = {"evidence": evidence.text}
        if evidence.observed is not None:
            fields.update(observed=evidence.observed, expected=evidence.expected)
        if evidence.field is not None:
            fields["field"] = list(evidence.field)
        if evidence.payload is not None:
            fields["data"] = evidence.payload.hex().upper()
        if can_id != BUS:
            fields.update(self._names.describe(can_id, evidence))
            for check in self._checks:
                fields.update(check.context(position, can_id))
        return evidence, fields

    def _judge_fit(self, fits: bool, why: str, t_us: int) -> None:
        if not fits:
            self.incidents.close_all(t_us)
            remedy = "alerts are off until it does; check the connector and the bundle"
            self._notify(t_us, "bundle_mismatch", f"the bundle does not fit: {why}; {remedy}")
        elif self._muted:
            self._woke_us = t_us
            self._notify(t_us, "bundle_fits", f"the bundle fits: {why}; alerts are on")
        self._muted = not fits

    def _change_power(self, change: Change, t_us: int) -> None:
        _, started, stopped, fully_on = change
        self.incidents.state_change(t_us, fully_on)
        explained = self._muted or BUS in self.incidents.open
        if t_us - self._changed_us > POWER_NOTICE_US and not explained:
            detail = (
                f"{started} scheduled IDs started and {stopped} stopped, as at key-on or key-off"
            )
            self._notify(t_us, "vehicle_state", detail)
        self._changed_us = t_us

    def _notify(self, t_us: int, reason: str, detail: str) -> None:
        self.incidents.events.append(notice(t_us, reason, detail))

    def _take(self) -> list[Event]:
        """The events so far, moved from the engine's clock to the frames' own."""
        events, self.incidents.events = self.incidents.events, []
        for item in events:
            item["t"] = (round(item["t"] * US) - self._offset_us) / US
            self.counts.alerts += item["event"] == "alert"
        return events
