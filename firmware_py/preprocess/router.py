"""Sorts batches into Traffic, and judges which frames the checks can trust."""

from __future__ import annotations

import numpy as np

from firmware_py.can.streams import NEVER, Streams, find_slots
from firmware_py.frames import CLASSIC_BYTES, US, Array, FrameBatch
from firmware_py.preprocess.power import fast_ids
from firmware_py.preprocess.traffic import POLL_US, SETTLE_US, Traffic
from firmware_py.preprocess.unknown_ids import UnknownIdTable

MIN_ABSENCE_US = 500_000  # an ID is gone after this long, and its next frame is a fresh start
ABSENT_PERIODS = 5
MIN_SHARE_PRESENT = 0.7  # of the fast IDs; with fewer, the vehicle is not fully on
BUS_GAP_US = 50_000  # a gap this long in a fast bus is the receiver's doing
BUS_GAP_FRAMES = 60  # on a slow bus, it must also be worth this many frames
MAX_CATCH_UP_US = US  # after a gap, a receiver may deliver its backlog with bunched timestamps
RETRY_US = 2000  # a frame that nobody acknowledges is sent again within this long


class Router:
    def __init__(self, ids: Array) -> None:
        self._ids, period_us = (
            np.ascontiguousarray(ids["can_id"]),
            ids["period_us"].astype(np.int64),
        )
        absence_us = np.maximum(ABSENT_PERIODS * period_us, MIN_ABSENCE_US)
        self._absence_us = np.where(period_us > 0, absence_us, -NEVER // 2)
        self._fast = fast_ids(ids)
        frames_per_us = (1 / period_us[period_us > 0]).sum() or 1 / US
        self._bus_gap_us = max(BUS_GAP_US, int(BUS_GAP_FRAMES / frames_per_us))
        self._now_us = self._woke_us = self._lost_us = self._timely_us = self._bunched_us = NEVER
        self._listened_us = 0  # a clock that stands still during gaps in the traffic
        self._lost = self._fully_on = False
        self._last_frame = FrameBatch.from_rows([(NEVER, 0, b"")])
        self._last_us, self._heard_us, self._called_us, self._since_us = np.full(
            (4, len(ids)), NEVER
        )
        self._unknown = UnknownIdTable()

    def restart(self, t_us: int) -> None:
        """The bus wakes at `t_us`: every ID starts afresh."""
        self._woke_us, self._fully_on = t_us, False
        self._heard_us[:] = self._called_us[:] = NEVER

    def join_in(self, t_us: int) -> None:
        """The traffic is picked up in mid-drive: the IDs that are heard soon are awake already."""
        self._now_us, self._heard_us[:] = t_us, self._listened_us

    def note_loss(self) -> None:
        """The receiver lost frames just before the next one."""
        self._lost = True

    def __call__(self, frames: FrameBatch, behind: Array | bool = False) -> Traffic:
        """`behind` marks the frames whose timestamps were out of order."""
        if self._lost:
            self._lost_us, self._lost = int(frames.t_us[0]), False
        slot, trained = find_slots(self._ids, frames.can_id)
        position = trained.nonzero()[0]
        known = Streams(frames, slot[position], position)
        polls, listened_us, caught_up = self._keep_time(frames.t_us)

        t_us, heard_us = known.frames.t_us, listened_us[known.position]
        back = heard_us - known.previous(heard_us, self._heard_us) > self._absence_us[known.slot]
        unheard_us = listened_us[polls, None] - known.latest(heard_us, self._called_us, polls)
        present = unheard_us <= self._absence_us
        fully_on = (present & self._fast).sum(axis=1) >= MIN_SHARE_PRESENT * self._fast.sum()

        timely = caught_up > (behind | self._retries(frames, trained, polls, fully_on))
        bunched_us = np.maximum.accumulate(np.where(timely, self._bunched_us, frames.t_us + 1))
        self._bunched_us = int(bunched_us[-1])
        before_us = known.previous(t_us, self._last_us)
        paced = before_us >= bunched_us[known.position]
        unknown, unknown_gap_us = self._unknown(frames, (~trained).nonzero()[0])
        return Traffic(
            frames=frames,
            timely=timely,
            awake=frames.t_us - self._woke_us >= SETTLE_US,
            known=known,
            gap_us=t_us - before_us,
            paced=paced,
            unbroken=paced & (before_us >= self._lost_us),
            settled=t_us - known.held(t_us, back, self._since_us) >= SETTLE_US,
            unknown=unknown,
            unknown_gap_us=unknown_gap_us,
            polls=polls,
            unheard_us=unheard_us,
            present=present,
            fully_on=fully_on,
        )

    def _keep_time(self, t_us: Array) -> tuple[Array, Array, Array]:
        """The polls; by frame, the listening clock, and whether any backlog is over."""
        before_us = np.concatenate([[self._now_us], t_us[:-1]])
        step_us = t_us - before_us
        bus_gap = step_us > self._bus_gap_us
        catch_up_us = np.where(
            bus_gap, t_us + np.minimum(step_us, MAX_CATCH_UP_US), self._timely_us
        )
        timely_us = np.maximum(np.maximum.accumulate(catch_up_us), self._timely_us)
        listened_us = self._listened_us + (step_us * ~bus_gap).cumsum()
        self._now_us, self._listened_us = int(t_us[-1]), int(listened_us[-1])
        self._timely_us = int(timely_us[-1])
        polls = (t_us // POLL_US != before_us // POLL_US).nonzero()[0]
        return polls, listened_us, t_us >= timely_us

    def _retries(
        self, frames: FrameBatch, trained: Array, polls: Array, fully_on: Array
    ) -> Array | bool:
        """The last ECU awake gets no acknowledgement, least of all from a listen-only gateway, and
        repeats its frame at the bus's full speed. With the vehicle on, that is an attack.
        """
        states = [self._fully_on, *fully_on.tolist()]
        before, self._last_frame, self._fully_on = self._last_frame, frames[-1:], states[-1]
        if all(states):
            return False
        both = FrameBatch.concatenate([before, frames])
        data = both.data[:, :CLASSIC_BYTES]
        again = (both.can_id[1:] == both.can_id[:-1]) & (data[1:] == data[:-1]).all(axis=1)
        on = np.array(states)[polls.searchsorted(np.arange(len(frames)), side="right")]
        retries: Array = again & (np.diff(both.t_us) <= RETRY_US) & trained & ~on
        return retries
