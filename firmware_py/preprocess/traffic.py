"""One batch as the checks see it: grouped by ID, with the facts that several of them need."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from firmware_py.can.fields import payload_views
from firmware_py.can.streams import Streams
from firmware_py.frames import US, Array, FrameBatch

POLL_US = 100_000  # how often the state of all IDs is compared
SETTLE_US = 2 * US  # a waking ECU sends placeholders and bursts for about this long


@dataclass(frozen=True)
class Traffic:
    frames: FrameBatch  # in arrival order; a `position` is an index into this
    timely: Array  # (frames,) it was sent when it seems to be: not from a backlog, nor repeated
    awake: Array  # (frames,) the bus has been awake for SETTLE_US

    known: Streams  # the frames of trained IDs; the next four have a row for each
    gap_us: Array  # since the ID's frame before
    paced: Array  # every frame in that gap was timely
    unbroken: Array  # and the receiver is not known to have lost any
    settled: Array  # the ID has been sending for SETTLE_US

    unknown: Streams | None  # remote frames and the frames of other IDs, if there are any
    unknown_gap_us: Array  # since each one's ID was last heard; huge if it is not remembered

    polls: Array  # the positions at which a poll falls
    unheard_us: Array  # (polls, slots) how long each ID has been silent on a busy bus
    present: Array  # (polls, slots) the ID has been heard and is not gone
    fully_on: Array  # (polls,) most of the fast IDs are present

    @cached_property
    def views(self) -> Array:
        """The known frames' payloads, for reading fields."""
        return payload_views(self.known.frames.data)
