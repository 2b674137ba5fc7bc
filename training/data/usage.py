"""What the vehicle did in some traffic: for how long it was on, and its key cycles."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from firmware_py.can.streams import NEVER
from firmware_py.frames import US, Array
from firmware_py.preprocess.conditions import FOR_EVER
from firmware_py.preprocess.receiver import BATCH_US
from firmware_py.preprocess.state import fast_ids
from firmware_py.preprocess.timeline import SLEEP_US
from firmware_py.preprocess.traffic import Traffic

MIN_ON_US = 10 * US  # cranking, or a door that is opened, wakes the ECUs for less
# In mid-drive each fast ID is heard within its period, and ECUs that boot take their own times.
LATE_PERIODS, MIN_LATE_IDS = 2, 3


class Usage(NamedTuple):
    on_s: float = 0.0
    key_ons: int = 0  # that the traffic shows, with the vehicle on for MIN_ON_US after
    key_offs: int = 0  # likewise before
    ends_off: bool = False  # it had been on, and was off when the traffic ended


class UsageMeter:
    def __init__(self, ids: Array, wakings_us: Collection[int]) -> None:
        """`wakings_us` are the times of the frames that are known to end a sleep."""
        self._wakings_us, self._fast = set(wakings_us), fast_ids(ids)
        self._late_us = LATE_PERIODS * ids["period_us"].astype(np.int64) + BATCH_US
        self._first_us = np.full(len(ids), FOR_EVER)  # of each ID since the last pause
        self._began_us = self._now_us = NEVER  # likewise of any frame; and the latest
        self._on_since_us: int | None = None
        self._usage, self._saw_key_on, self._was_on = Usage(), False, False

    def see(self, traffic: Traffic) -> None:
        t_us = traffic.frames.t_us
        if t_us[0] - self._now_us >= SLEEP_US:
            self._switch_off(self._now_us, int(t_us[0]) in self._wakings_us)
            self._began_us, self._first_us[:], self._was_on = int(t_us[0]), FOR_EVER, False
        np.minimum.at(self._first_us, traffic.known.slot, traffic.known.frames.t_us)
        for row in np.diff(traffic.on, prepend=self._on_since_us is not None).nonzero()[0]:
            if traffic.on[row]:
                self._switch_on(int(t_us[row]))
            else:
                self._switch_off(int(t_us[row]), True)
        self._now_us = int(t_us[-1])

    def finish(self, slept: bool) -> Usage:
        """`slept`: the bus is known to have slept after the last frame."""
        off = self._on_since_us is None
        self._switch_off(self._now_us, slept)
        return self._usage._replace(ends_off=off and self._usage.on_s > 0)

    def _switch_on(self, t_us: int) -> None:
        heard = self._fast & (self._first_us <= t_us)
        late = (self._first_us - self._began_us > self._late_us)[heard].sum() >= MIN_LATE_IDS
        self._saw_key_on = bool(late or self._was_on or self._began_us in self._wakings_us)
        self._on_since_us, self._was_on = t_us, True

    def _switch_off(self, t_us: int, seen: bool) -> None:
        if self._on_since_us is not None:
            on_us, usage = t_us - self._on_since_us, self._usage
            self._usage = Usage(
                usage.on_s + on_us / US,
                usage.key_ons + (self._saw_key_on and on_us >= MIN_ON_US),
                usage.key_offs + (seen and on_us >= MIN_ON_US),
            )
        self._on_since_us = None
