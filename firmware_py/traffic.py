"""One batch as the checks see it: grouped by ID, with the facts that several of them need."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from firmware_py.fields import payload_views
from firmware_py.frames import US, Array, FrameBatch
from firmware_py.streams import GUEST_SLOTS, NEVER, Streams, find_slots, guest_slots

ROLL_CALL_US = 100_000  # how often the state of all IDs is compared
SETTLE_US = 2 * US  # a waking ECU sends placeholders and bursts for about this long
MIN_ABSENCE_US = 500_000
ABSENT_PERIODS = 5
HOLE_US = 50_000  # a hole this long in a fast bus is the receiver's doing
HOLE_FRAMES = 60  # on a slow bus, it must also be worth this many frames
MAX_CATCH_UP_US = US  # after a hole, a receiver may deliver its backlog with bunched timestamps


def absence_us(period_us: Array) -> Array:
    """The gap after which an ID counts as gone, and its next frame as a fresh start."""
    limit = np.maximum(ABSENT_PERIODS * period_us.astype(np.int64), MIN_ABSENCE_US)
    return np.where(period_us > 0, limit, -NEVER // 2)


@dataclass(frozen=True)
class Traffic:
    frames: FrameBatch  # in arrival order; a `position` is an index into this
    timely: Array  # (frames,) the timestamp can be trusted: no backlog is being delivered
    awake: Array  # (frames,) the bus has been awake for SETTLE_US
    known: Streams  # the frames of trained IDs; the next three have a row for each
    gap_us: Array  # since the ID's frame before
    unbroken: Array  # the receiver is not known to have lost or bunched frames in that gap
    settled: Array  # the ID has been sending for SETTLE_US
    guests: Streams | None  # the frames of other IDs, if there are any
    guest_gap_us: Array  # since each one's ID was last heard; huge if it is not remembered
    calls: Array  # the positions at which a roll call falls; the next two are (calls, slots)
    unheard_us: Array  # how long each trained ID has been silent, holes not counted
    present: Array  # the ID has been heard and is not gone

    @cached_property
    def views(self) -> Array:
        """The known frames' payloads, for reading fields."""
        return payload_views(self.known.frames.data)


class Router:
    """Sorts batches into Traffic."""

    def __init__(self, ids: Array) -> None:
        self._ids = np.ascontiguousarray(ids["can_id"])
        self._absence_us = absence_us(ids["period_us"])
        periods = ids["period_us"][ids["period_us"] > 0]
        frames_per_us = (1 / periods).sum() if len(periods) else 1 / US
        self._hole_us = max(HOLE_US, int(HOLE_FRAMES / frames_per_us))
        self._now_us = self._woke_us = self._lost_us = self._timely_us = NEVER
        self._listened_us = 0  # a clock that stands still during holes
        self._lost = False
        self._last_us, self._heard_us, self._called_us, self._since_us = np.full(
            (4, len(ids)), NEVER
        )
        self._guest_id = np.zeros(GUEST_SLOTS, np.uint32)
        self._guest_us = np.full(GUEST_SLOTS, NEVER)

    def restart(self, t_us: int) -> None:
        """The bus wakes at `t_us`: every ID starts afresh."""
        self._woke_us = t_us
        self._heard_us[:] = self._called_us[:] = NEVER

    def join_in(self, t_us: int) -> None:
        """The traffic is picked up in mid-drive: the IDs that are heard soon are awake already."""
        self._now_us, self._heard_us[:] = t_us, self._listened_us

    def note_loss(self) -> None:
        """The receiver lost frames just before the next one."""
        self._lost = True

    def __call__(self, frames: FrameBatch, behind: Array | bool = False) -> Traffic:
        """`behind` marks the frames whose timestamps were out of order."""
        slot, trained = find_slots(self._ids, frames.can_id)
        position = trained.nonzero()[0]
        known = Streams(frames, slot[position], position)
        calls, listened_us, lost_us, timely = self._keep_time(frames.t_us, behind)

        t_us, heard_us = known.frames.t_us, listened_us[known.position]
        before_us = known.previous(t_us, self._last_us)
        unbroken = before_us >= lost_us[known.position]
        back = heard_us - known.previous(heard_us, self._heard_us) > self._absence_us[known.slot]
        settled = t_us - known.held(t_us, back, self._since_us) >= SETTLE_US
        unheard_us = listened_us[calls, None] - known.latest(heard_us, self._called_us, calls)
        guests, guest_gap_us = self._guests(frames, (~trained).nonzero()[0])
        present = unheard_us <= self._absence_us
        return Traffic(
            frames,
            timely,
            frames.t_us - self._woke_us >= SETTLE_US,
            known,
            t_us - before_us,
            unbroken,
            settled,
            guests,
            guest_gap_us,
            calls,
            unheard_us,
            present,
        )

    def _keep_time(self, t_us: Array, behind: Array | bool) -> tuple[Array, Array, Array, Array]:
        """The roll calls; by frame, the listening clock, the last loss's end, and `timely`."""
        before_us = np.concatenate([[self._now_us], t_us[:-1]])
        step_us = t_us - before_us
        hole = step_us > self._hole_us
        catch_up_us = np.where(hole, t_us + np.minimum(step_us, MAX_CATCH_UP_US), self._timely_us)
        timely_us = np.maximum(np.maximum.accumulate(catch_up_us), self._timely_us)
        timely = (t_us >= timely_us) > behind
        listened_us = self._listened_us + (step_us * ~hole).cumsum()
        if self._lost:
            self._lost_us, self._lost = int(t_us[0]), False
        lost_us = np.maximum.accumulate(np.where(timely, self._lost_us, t_us + 1))
        self._now_us, self._listened_us = int(t_us[-1]), int(listened_us[-1])
        self._lost_us, self._timely_us = int(lost_us[-1]), int(timely_us[-1])
        calls = (t_us // ROLL_CALL_US != before_us // ROLL_CALL_US).nonzero()[0]
        return calls, listened_us, lost_us, timely

    def _guests(self, frames: FrameBatch, position: Array) -> tuple[Streams | None, Array]:
        if not len(position):
            return None, position
        guests = Streams(frames, guest_slots(frames.can_id[position]), position)
        can_id, t_us = guests.frames.can_id, guests.frames.t_us
        same = guests.previous(can_id, self._guest_id) == can_id
        return guests, t_us - np.where(same, guests.previous(t_us, self._guest_us), NEVER)
