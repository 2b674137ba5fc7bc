"""Takes each batch through the stages: preprocess, checks, decide."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, dataclass, field
from itertools import pairwise

import numpy as np

from firmware_py.can.streams import NEVER
from firmware_py.checks import CHECKS
from firmware_py.checks.base import Check
from firmware_py.checks.timing.model import TimingModel
from firmware_py.decide.debounce import Episode
from firmware_py.decide.decider import Decider, Observer
from firmware_py.decide.mutes import Mutes, as_field
from firmware_py.engine.fast_checks import FastChecks
from firmware_py.events import ALERT, ANOMALY, Event, event
from firmware_py.frames import ERROR, LOSS, LOSS_BYTES, REMOTE, US, FrameBatch
from firmware_py.model.profile import Profile
from firmware_py.preprocess.conditions import SETTLE_US
from firmware_py.preprocess.fast_packets import Assembler
from firmware_py.preprocess.fit import FitWatch
from firmware_py.preprocess.router import Router
from firmware_py.preprocess.timeline import SLEEP_US, Stretch, Timeline
from firmware_py.preprocess.traffic import Traffic

MAX_BATCH = 6144  # larger batches are cut, which bounds memory
GATHER_US = 300_000  # of traffic, for all but the fast checks; their rules take longer to confirm
MAX_PAPER_BATCH = 768  # its features hold each frame's whole window
MAX_HELD = 256  # batches, in case their clock stands still
# Network management keeps a bus awake for longer. A shorter waking renews no budget.
SHORTEST_WAKING_US = 2 * SETTLE_US


@dataclass
class Counts:
    frames: int = 0  # data frames
    remote_frames: int = 0
    error_frames: int = 0
    alerts: int = 0
    dropped: int = 0
    suppressed_by: dict[str, int] = field(default_factory=dict)  # flags, by allowance
    anomalies: int = 0

    def as_fields(self) -> Event:
        return {**asdict(self), "suppressed": sum(self.suppressed_by.values())}


class Engine:
    """However the traffic is cut into batches, the events are the same."""

    def __init__(self, profile: Profile, counts: Counts | None = None) -> None:
        """An engine that takes over from another continues its `counts`."""
        self.counts = counts = counts or Counts()
        self._decider = Decider(profile, counts.suppressed_by, counts.alerts + counts.anomalies + 1)
        self.incidents = self._decider.incidents
        self.fit = FitWatch(profile.ids)
        self.asleep = True
        self.armed = False  # the bus has been awake for long enough for the checks to start
        self.mutes = Mutes()
        self.workshop = False  # set by the operator: what a workshop does is a notice
        self.on_confirm: Callable[[Episode], None] | None = None
        self.on_flag: Observer | None = None
        self.on_traffic: Callable[[Traffic], None] | None = None  # once it has been judged
        self.profile = profile
        self._timeline, self._router = Timeline(), Router(profile.ids, profile.tables.get("groups"))
        self._assembler = Assembler.of(profile)
        self._now_us = self._frame_us = self._woke_us = NEVER
        self._offset_us = 0
        self._held: list[list[FrameBatch]] = [[]]  # not examined yet; frames were lost between two
        self._checks: list[Check] = []
        self._restart_checks()

    @property
    def unjudged(self) -> str | None:
        """Why the traffic so far shows nothing about attacks, if that is so."""
        if not self.armed:
            return f"it ends before the checks start, {SETTLE_US / US:g} s after the first frame"
        return None if self.fit.recognized else "the bundle is for another bus"

    @property
    def vehicle_on(self) -> bool:
        return self._router.state.on and not self.asleep

    @property
    def now_us(self) -> int:
        """The latest frame's or tick's time, on the frames' own clock."""
        return 0 if self._now_us == NEVER else self._now_us - self._offset_us

    @property
    def onset_until_us(self) -> int:
        """On the frames' own clock: until then, the next frames may well complete an alert."""
        return self._fast_checks.onset_until_us

    def own_time_us(self, t_us: int) -> int:
        """From the engine's clock, which `on_flag` and `on_confirm` are on, to the frames' own."""
        return t_us - self._offset_us

    def feed(self, frames: FrameBatch) -> list[Event]:
        """The events up to the last of these frames."""
        self._take_in(frames)
        return self._examine_held()

    def offer(self, frames: FrameBatch) -> list[Event]:
        """As `feed`, and much cheaper for small batches. Unless the fast checks find something,
        they wait for up to GATHER_US of traffic, and their events come from a later call.
        """
        frames = self._take_in(frames)
        if not len(frames):
            return []
        small = len(frames) < MAX_BATCH // 4
        if small and not self._fast_checks.is_urgent(frames) and self._may_wait(frames):
            return []
        return self._examine_held()

    def tick(self, t_us: int) -> list[Event]:
        """Tell the engine that it is `t_us` on the frames' clock, and no frame has come."""
        return self._examine_held() + self._tick(t_us + self._offset_us)

    def _tick(self, now_us: int) -> list[Event]:
        # A shorter pause is left to the frame that ends it, as it is in a recording.
        if self._frame_us == NEVER or now_us - self._frame_us < SLEEP_US:
            return []
        self._now_us = now_us = max(self._now_us, now_us)
        if not self.asleep:
            self._sleep(now_us)
            self._decider.notify(now_us, "bus_asleep", f"no frame for {SLEEP_US / US:g} s")
        return self._take()

    def note_loss(self, frames: int = 0) -> None:
        """The receiver lost frames, `frames` if it knows, before the next one that it feeds."""
        self.counts.dropped += frames
        self._held.append([])

    def finish(self) -> list[Event]:
        """Close the open incidents."""
        return self._examine_held() + self._end()

    def summary(self) -> Event:
        muted = as_field(self.mutes.counts)
        return event("summary", self.now_us, **self.counts.as_fields(), **muted)

    def scan(self, batches: Iterable[FrameBatch]) -> Iterator[Event]:
        """Every event of a whole capture, the summary last."""
        for batch in batches:
            yield from self.offer(batch)
        yield from self.finish()
        yield self.summary()

    def _take_in(self, frames: FrameBatch) -> FrameBatch:
        """Count and hold them. Remote frames take bus time, so they stay for the flood check."""
        special = frames.can_id & (REMOTE | ERROR)
        unusual = int(np.count_nonzero(special))
        self.counts.frames += len(frames) - unusual
        frames = self._assembler(frames) if self._assembler else frames
        if not unusual:
            self._held[-1].append(frames)
            return frames
        is_error, is_loss = frames.can_id & ERROR != 0, frames.can_id == LOSS
        self.counts.remote_frames += int((special == REMOTE).sum())
        self.counts.error_frames += int((is_error > is_loss).sum())
        for start, end in pairwise([0, *is_loss.nonzero()[0].tolist(), len(frames)]):
            self._held[-1].append(frames[start:end][~is_error[start:end]])
            if end < len(frames):
                self.note_loss(int.from_bytes(frames.data[end, :LOSS_BYTES].tobytes(), "big"))
        return frames[~is_error]

    def _may_wait(self, frames: FrameBatch) -> bool:
        if self.asleep or len(self._held) > 1 or len(self._held[0]) >= MAX_HELD:
            return False
        due_us = min(self._frame_us + GATHER_US, self._decider.debouncer.due_us)
        return self._frame_us <= int(frames.t_us[-1]) + self._offset_us < due_us

    def _examine_held(self) -> list[Event]:
        held, self._held = self._held, [[]]
        events: list[Event] = []
        for losses, batches in enumerate(held):
            if losses:
                self._router.note_loss()
            if not batches:
                continue
            frames = batches[0] if len(batches) == 1 else FrameBatch.concatenate(batches)
            for batch in frames.split(MAX_PAPER_BATCH if self.profile.paper else MAX_BATCH):
                for stretch in self._timeline.stretches(batch):
                    if stretch.leap_us or self.asleep:
                        events += self._resume(stretch)
                    self._examine(stretch)
                    events += self._take()
        return events

    def _end(self) -> list[Event]:
        self._decider.end(self._now_us)
        return self._take()

    def _restart_checks(self) -> None:
        self._checks.clear()  # or the old tables and the new would be in memory together
        profile = self.profile
        self._checks += [CHECKS[name](profile) for name in profile.checks]
        wanted = not profile.paper and any(check.reads_model for check in self._checks)
        self._timing = TimingModel(profile) if wanted else None
        self._fast_checks = FastChecks(profile, self._checks)

    def _sleep(self, t_us: int) -> None:
        """What comes after is judged as it would be alone."""
        self._decider.end(t_us)
        self._restart_checks()
        self.asleep = True

    def _resume(self, stretch: Stretch) -> list[Event]:
        """Begin at the first frame, after a sleep, or after a step of the clock."""
        events = self._end() if stretch.leap_us < 0 else []
        self._offset_us = stretch.offset_us
        self._now_us = t_us = int(stretch.frames.t_us[0])
        if not self.asleep:
            self._sleep(t_us)
        renew, self._woke_us = self._frame_us - self._woke_us >= SHORTEST_WAKING_US, t_us
        self._router.restart(t_us)
        self.fit.wake()
        self._decider.wake(t_us, self.fit.conditions(0, t_us), renew)
        leap_s = stretch.leap_us / US
        if leap_s < 0:
            self._decider.notify(t_us, "clock_step", f"the clock stepped back {-leap_s:.3f} s")
        elif leap_s:
            self._decider.notify(
                t_us, "bus_awake", f"frames again after {leap_s:.1f} s without any"
            )
        self.asleep = False
        return events

    def _examine(self, stretch: Stretch) -> None:
        decider, traffic = self._decider, self._router(stretch.frames, stretch.behind)
        decider.mutes, decider.workshop = self.mutes, self.workshop
        decider.on_confirm, decider.on_flag = self.on_confirm, self.on_flag
        verdicts, conditions = self.fit.follow(traffic)
        traffic.timing = self._timing(traffic) if self._timing else None
        found = {check: list(check.flag(traffic)) for check in self._checks}
        decider.take(traffic, conditions + traffic.conditions, verdicts, found)
        self._frame_us = int(traffic.frames.t_us[-1])
        self._now_us = max(self._now_us, self._frame_us)
        self.armed |= bool(traffic.awake[-1])
        if self.on_traffic:
            self.on_traffic(traffic)

    def _take(self) -> list[Event]:
        """The events so far, moved from the engine's clock to the frames' own."""
        events, self.incidents.events = self.incidents.events, []
        for item in events:
            item["t"] = self.own_time_us(round(item["t"] * US)) / US
            self.counts.alerts += item["event"] == ALERT
            self.counts.anomalies += item["event"] == ANOMALY
        return events


class Listener(Engine):
    """For a profile without IDs. It counts frames and follows the bus's sleep, and judges none."""

    def offer(self, frames: FrameBatch) -> list[Event]:
        return self.feed(frames)

    def _examine(self, stretch: Stretch) -> None:
        self._now_us = self._frame_us = int(stretch.frames.t_us[-1])
