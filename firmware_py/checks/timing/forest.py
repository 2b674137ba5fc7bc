"""All that the bundle's model finds, except what `rate`, `slow` or `clock` is there to name."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from firmware_py.checks.base import Check, Flags
from firmware_py.checks.timing.clock import Clock
from firmware_py.checks.timing.model import notable_features
from firmware_py.checks.timing.rate import Rate, Senders
from firmware_py.checks.timing.slow import Slow
from firmware_py.checks.timing.windows import WindowModel
from firmware_py.model.profile import Profile
from firmware_py.model.timing import NAMES
from firmware_py.preprocess.traffic import Traffic


class Forest(Check):
    name = "forest"
    needs = "a schedule"
    protects = "timing"
    notices = ("faster",)
    reads_model = True
    layout = np.dtype([("can_id", "<u4"), ("threshold", "<f4")])  # formats 1 to 3 set it by ID

    def __init__(self, profile: Profile) -> None:
        model, armed = profile.model, profile.one_by_slot(self.name)[1]
        self._traffic: Traffic | None = None
        self._windows = WindowModel(profile, model) if model and model.features != NAMES else None
        self._readers: list[Senders | Check] = []
        if Rate.name not in profile.checks:
            self._readers.append(Senders(profile, armed))
        self._readers += [
            kind(profile, self.name) for kind in (Slow, Clock) if kind.name not in profile.checks
        ]

    def flag(self, traffic: Traffic) -> Iterator[Flags]:
        self._traffic = traffic
        for reader in [self._windows] if self._windows else self._readers:
            yield from reader.flag(traffic)

    def context(self, position: int, can_id: int) -> Mapping[str, Any]:
        """The features of the frame's window that are furthest from the ID's normal."""
        if self._windows:
            return self._windows.context(position, can_id)
        own = self._traffic and self._traffic.frames.can_id[position] == can_id
        return notable_features(self._traffic, position) if own and self._traffic else {}
