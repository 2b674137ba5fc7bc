"""The checks that run at every poll. All others run a few times a second, on what has gathered.

Examining a batch costs about the same whatever its size. But an alert that is decided within a
fraction of a second rests on several added or malformed frames, or on a command, and those are
cheap to find. They have the batch examined at once. That changes only when an event is told.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from firmware_py.can import j1939
from firmware_py.can.recent import Recent
from firmware_py.can.streams import NEVER, find_slots
from firmware_py.checks.base import Check, FrameCheck
from firmware_py.checks.timing.flood import BURST_FRAMES, BURST_RATE
from firmware_py.checks.timing.model import timing_rows
from firmware_py.frames import US, Array, FrameBatch
from firmware_py.model.profile import Profile
from firmware_py.model.timing import Feature, limits
from firmware_py.preprocess.sessions import may_talk

LEAK = 1.1  # frames in a period; fewer extra frames than that need seconds to become an alert
# Below the model's limit of extra frames. That is four for a regular ID, where the third must show.
SLACK_FRAMES = 2.1
ONSET_FRAMES = 16  # an alert takes fewer odd frames of one ID than these
ONSET_GAP_US = 130_000  # between those, on all but slow IDs
ODD_MEMORY_US = 3 * US  # besides two periods; an ID that keeps sending odd frames has no new onset
MAX_NOTED = 16  # odd frames of a batch; with more than these it is examined in any case


class FastChecks:
    def __init__(self, profile: Profile, checks: Sequence[Check]) -> None:
        self.onset_until_us = NEVER  # an attack may have begun, and the next frames will decide
        self._ids, self._added = np.ascontiguousarray(profile.ids["can_id"]), AddedFrames(profile)
        self._checks = [check for check in checks if isinstance(check, FrameCheck)]
        self._repeats = min((check.rule.repeats for check in self._checks), default=1)
        memory_us = max([ODD_MEMORY_US, *(check.rule.within_us for check in self._checks)])
        memory_us += 2 * int(profile.ids["period_us"].max(initial=0))
        self._odd_frames: Recent[int, int] = Recent(len(self._ids) + MAX_NOTED, memory_us)

    def is_urgent(self, frames: FrameBatch) -> bool:
        slot, trained = find_slots(self._ids, frames.can_id)
        if unknown := np.count_nonzero(trained) < len(frames):
            self._note(frames, ~trained)
            frames, slot = frames[trained], slot[trained]
        odd = added = self._added(frames.t_us, slot)
        for check in self._checks:
            odd = odd | check.malformed(frames, slot)
        if not (count := np.count_nonzero(odd)):
            return bool(unknown)
        repeated = self._note(frames, odd) >= self._repeats
        return bool(unknown or repeated or count > MAX_NOTED or added.any())

    def _note(self, frames: FrameBatch, odd: Array) -> int:
        """The most odd frames that one of these IDs has sent of late."""
        most = 0
        for row in odd.nonzero()[0][:MAX_NOTED].tolist():
            can_id, t_us = int(frames.can_id[row]), int(frames.t_us[row])
            count = 1 + (self._odd_frames.get(can_id, t_us) or 0)
            self._odd_frames.put(can_id, t_us, count)
            most = max(most, count)
            if count <= ONSET_FRAMES:
                self.onset_until_us = t_us + ONSET_GAP_US
        return most


class AddedFrames:
    """Finds the frames of trained IDs that no schedule accounts for, with a leaky bucket for each.

    Every diagnostic or J1939 command is one. An unscheduled ID may reach half a flood's rate.
    """

    def __init__(self, profile: Profile) -> None:
        period_us = _shorter_period_us(profile)
        frames = limits(timing_rows(profile))[:, Feature.EXTRA_FRAMES] - SLACK_FRAMES
        scheduled = (period_us > 0) & np.isfinite(frames)
        self._step_us = np.where(scheduled, period_us / LEAK, 2 * US / BURST_RATE).astype(np.int64)
        frames = np.where(scheduled, frames, BURST_FRAMES / 4)
        commands = may_talk(profile.ids)
        if len(profile.tables.get("j1939", ())):
            commands |= j1939.is_command(profile.ids["can_id"])
        self._limit_us = np.where(commands, 0, frames * self._step_us).astype(np.int64)
        self._last_us, self._empty_us = np.full((2, len(period_us)), NEVER)

    def __call__(self, t_us: Array, slot: Array) -> Array:
        last_us, empty_us = self._last_us, self._empty_us  # when each bucket will be empty
        last_us[slot] = t_us  # of several for one slot, the last stays
        empty_us += np.bincount(slot, minlength=len(empty_us)) * self._step_us
        np.maximum(empty_us, last_us, out=empty_us)
        added: Array = (empty_us - last_us >= self._limit_us).take(slot)
        if np.count_nonzero(added):  # so that a long attack leaks away soon after its end
            np.minimum(empty_us, last_us + self._limit_us + self._step_us // 2, out=empty_us)
        return added


def _shorter_period_us(profile: Profile) -> Array:
    """Of the usual gap and the mean one, which is shorter for an ID that comes in bunches."""
    period_us = profile.ids["period_us"].astype(float)
    if "moments" in profile.tables:
        moments = profile.tables["moments"]
        rows, known = find_slots(moments["can_id"], profile.ids["can_id"])
        np.fmin(period_us, US * moments["mean"][rows, 0], out=period_us, where=known)
    return period_us
