"""Frames of IDs that training never saw. However many there are, they share fixed tables."""

from __future__ import annotations

import numpy as np

from firmware_py.frames import MAX_STANDARD_ID, Array, FrameBatch
from firmware_py.streams import NEVER, Streams

STANDARD_IDS = MAX_STANDARD_ID + 1
HASH_BITS = 12
GUEST_SLOTS = STANDARD_IDS + (1 << HASH_BITS)
# Two hashes, because two IDs that share a slot would otherwise seem new at every frame.
MULTIPLIERS = (np.uint32(0x9E37_79B1), np.uint32(0x85EB_CA6B))


class Guests:
    def __init__(self) -> None:
        self._owner = np.zeros((len(MULTIPLIERS), GUEST_SLOTS), np.uint32)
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
            guests = Streams(frames, slot, position)
            own_id, t_us = guests.frames.can_id, guests.frames.t_us
            same = guests.previous(own_id, owner) == own_id
            since_us = t_us - np.where(same, guests.previous(t_us, heard_us), NEVER)
            gap_us[guests.position] = np.minimum(gap_us[guests.position], since_us)
        return guests, gap_us[guests.position]
