"""What a check written for an earlier release may override or call. The engine asks for none."""

from __future__ import annotations

import math

from firmware_py.can.streams import NEVER
from firmware_py.frames import Array, FrameBatch


class FormerMethods:
    def least_surplus(self) -> Array | float:
        return math.inf

    def may_flag(self, frames: FrameBatch, slot: Array) -> bool:
        return False

    @property
    def due_us(self) -> int:
        return -NEVER
