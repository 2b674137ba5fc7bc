"""Frames of IDs that training never saw. However many there are, they share fixed tables."""

from __future__ import annotations

import numpy as np

from firmware_py.can.streams import NEVER, Streams
from firmware_py.frames import MAX_STANDARD_ID, US, Array, FrameBatch
from firmware_py.preprocess.conditions import Cause, Condition

STANDARD_IDS = MAX_STANDARD_ID + 1
HASH_BITS = 12
UNKNOWN_SLOTS = STANDARD_IDS + (1 << HASH_BITS)
# Two hashes, because two IDs that share a slot would otherwise seem new at every frame.
MULTIPLIERS = (np.uint32(0x9E37_79B1), np.uint32(0x85EB_CA6B))

STEADY_GAP_US = 130_000  # ten frames a second, with room for jitter
STEADY_US = US  # of frames at most STEADY_GAP_US apart: the ID is running
LAPSE_US = 2 * US  # a running ID is looked at once a second
RUN_ON = 3  # some of its IDs may outlast a new ECU, by this many times as long as it ran
MIN_IDS_OF_AN_ECU = 4  # a part of the vehicle that training never woke brings at least this many


class UnknownIdTable:
    def __init__(self) -> None:
        self._owner = np.zeros((len(MULTIPLIERS), UNKNOWN_SLOTS), np.uint32)
        self._heard_us = np.full(self._owner.shape, NEVER)

    def __call__(self, frames: FrameBatch, position: Array) -> tuple[Streams | None, Array]:
        """The frames at `position`, and for each how long its ID went unheard: huge if new."""
        if not len(position):
            return None, position
        can_id, gap_us = frames.can_id[position], np.full(len(frames), -2 * NEVER)
        for multiplier, owner, heard_us in zip(
            MULTIPLIERS, self._owner, self._heard_us, strict=True
        ):
            hashed = STANDARD_IDS + (can_id * multiplier >> 32 - HASH_BITS)
            slot = np.where(can_id > MAX_STANDARD_ID, hashed, can_id).astype(np.intp)
            unknown = Streams(frames, slot, position)
            own_id, t_us = unknown.frames.can_id, unknown.frames.t_us
            same = unknown.previous(own_id, owner) == own_id
            since_us = t_us - np.where(same, unknown.previous(t_us, heard_us), NEVER)
            gap_us[unknown.position] = np.minimum(gap_us[unknown.position], since_us)
        return unknown, gap_us[unknown.position]


class SteadyIds:
    """Finds the unknown IDs that keep sending, and those of them that began together."""

    def __init__(self) -> None:
        self._since_us, self._came_us = np.full((2, UNKNOWN_SLOTS), NEVER)
        self._running = np.zeros(UNKNOWN_SLOTS, bool)
        self._began: dict[int, int] = {}  # when each of the latest few IDs was found running
        self._members: dict[int, int] = {}  # of new ECUs: when each was last found running
        self._second = np.zeros(UNKNOWN_SLOTS, np.int64)
        self._joined_us = self._renewed_us = NEVER
        self._slow = 0, NEVER  # the latest unknown ID that came again at a slower pace, and when

    def __call__(
        self, unknown: Streams | None, gap_us: Array, in_session: Array
    ) -> tuple[Array, list[Condition]]:
        """For each frame, whether its ID is running. `in_session` is by position."""
        if unknown is None:
            return np.zeros(0, bool), []
        t_us = unknown.frames.t_us
        running = t_us - unknown.held(t_us, gap_us > STEADY_GAP_US, self._since_us) >= STEADY_US
        plain = unknown.frames.is_data > in_session[unknown.position]
        running &= plain
        began = running > unknown.previous(running, self._running)
        goes_on = running & (t_us // US != unknown.previous(t_us // US, self._second))
        slow = plain & (gap_us > STEADY_GAP_US) & (gap_us <= STEADY_US + STEADY_GAP_US)
        came_us = unknown.held(t_us, gap_us > LAPSE_US, self._came_us)
        rows, conditions = (began | goes_on | slow).nonzero()[0], []
        for row in rows[unknown.position[rows].argsort()].tolist():
            can_id, now_us = int(unknown.frames.can_id[row]), int(t_us[row])
            if slow[row]:
                goes_with = can_id == self._slow[0] and self._members
                if not goes_with and now_us - came_us[row] > LAPSE_US:  # it was there before
                    continue
                self._slow = can_id, now_us
            if self._note(can_id, now_us, bool(began[row]), bool(slow[row])):
                at, members = int(unknown.position[row]), list(self._members)
                until_us = now_us + LAPSE_US + RUN_ON * (now_us - self._joined_us)
                conditions.append(Condition(at, Cause.NEW_ECU, until_us, members))
        return running, conditions

    def _note(self, can_id: int, now_us: int, began: bool, slow: bool) -> bool:
        """Whether it is time to say that a new ECU runs, which holds while enough of its IDs do."""
        if began or slow:
            self._began = {i: at for i, at in self._began.items() if now_us - at <= STEADY_US}
        if began:
            self._began[can_id] = now_us
        joined = (began or slow) and self._make_an_ecu(self._began, now_us)
        if joined:
            self._members, self._joined_us = self._members | self._began, now_us
        elif can_id in self._members:
            self._members[can_id] = now_us
        if not joined and now_us - self._renewed_us < STEADY_US // 2:
            return False
        self._members = {i: at for i, at in self._members.items() if now_us - at <= LAPSE_US}
        self._renewed_us = now_us
        return self._make_an_ecu(self._members, now_us)

    def _make_an_ecu(self, running: dict[int, int], now_us: int) -> bool:
        """One of an ECU's IDs may be too slow to be running."""
        slow_id, slow_us = self._slow
        slow = now_us - slow_us <= LAPSE_US and slow_id not in running
        return len(running) + slow >= MIN_IDS_OF_AN_ECU
