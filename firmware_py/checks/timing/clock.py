"""The model finds a step in an ID's phase, as when another device has taken it over."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from firmware_py.checks.base import (
    SEQUENCE,
    STATE_HOLD_US,
    Check,
    Evidence,
    Flags,
    Harmless,
    Role,
    Rule,
    flag_frames,
    flag_one,
)
from firmware_py.checks.timing.jumps import Jumps
from firmware_py.checks.timing.phases import LASTING_POLLS, SPAN_POLLS
from firmware_py.model.profile import Profile
from firmware_py.model.timing import STEPS, Feature
from firmware_py.preprocess.traffic import POLL_US, Traffic

WEAK = 0.45  # of the step that is odd alone: enough beside a second sign

STEPPED = Rule(
    "medium",
    within_us=3 * POLL_US,
    sign="a step of the sender's clock",
    harmless=Harmless.RESCHEDULE,
    means="another device now sends {}",
    lag_us=(LASTING_POLLS + 1) * POLL_US,
    hold_us=STATE_HOLD_US,
    summed=True,
    yields_to=SEQUENCE,
    reach_us=SPAN_POLLS * POLL_US // 2,
    role=Role.SYMPTOM,  # a flood delays every frame
)
# After a pause, or with other IDs of its ECU.
RESUMED = replace(STEPPED, harmless=Harmless.RESCHEDULE | Harmless.RESTART)
SLIPPED = replace(STEPPED, severity="high", hold_us=0, role=Role.SUPPORTS)


class Clock(Check):
    name = "clock"
    needs = "a period of 250 ms or less, and a phase that stayed steady"
    protects = "timing"
    limit = "limit_us"
    reads_model = True
    layout = np.dtype([("can_id", "<u4"), ("limit_us", "<u4")])  # the step that `timing` implies

    def __init__(self, profile: Profile, table: str = name) -> None:
        self._armed, self._ids = profile.one_by_slot(table)[1], profile.ids
        self._jumps = Jumps(profile, self._armed)

    def flag(self, traffic: Traffic) -> Iterator[Flags]:
        known, verdict = traffic.known, traffic.timing
        yield from self._jumps.flag(traffic)
        if verdict is None or not verdict.steps.sizes_ms.any():
            return
        steps, armed = verdict.steps, known.each(self._armed)

        def evidence(row: int, moved_with: tuple[int, ...] = ()) -> Evidence:
            step_ms = round(float(verdict.features[row, STEPS].max()), 1)
            share = 1000 * step_ms / self._ids["period_us"][known.slot[row]]
            whose = f"the frames of {len(moved_with)} IDs" if len(moved_with) > 1 else "its frames"
            text = f"{whose} have moved by {step_ms} ms, {share:.0%} of the period, expected 0 ms"
            return Evidence(text, step_ms, 0, can_ids=moved_with * (len(moved_with) > 1))

        paused = steps.after_pause[steps.poll, known.slot]
        weak = (verdict.strength[:, Feature.PHASE_STEP_MS] >= WEAK) & armed
        stepped = verdict.drove[:, Feature.PHASE_STEP_MS] & armed
        yield from flag_frames(SLIPPED, known, weak & ~paused, evidence)
        yield from flag_frames(STEPPED, known, stepped & ~paused, evidence)
        yield from flag_frames(RESUMED, known, stepped & paused, evidence)
        for row in (verdict.drove[:, Feature.SHARED_STEP_MS] & armed).nonzero()[0].tolist():
            ecu = self._ids["can_id"][steps.sizes_ms[steps.poll[row], :, 1] > 0].tolist()
            yield flag_one(RESUMED, int(known.position[row]), ecu[0], evidence(row, tuple(ecu)))
