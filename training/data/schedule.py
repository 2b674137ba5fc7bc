"""Which IDs keep a schedule, and with what period."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from firmware_py.can.transport import is_session
from firmware_py.frames import US, Array, FrameBatch
from firmware_py.model.profile import IDS

SPAN_GAPS = 8  # a period is measured over this many gaps, which evens out batched timestamps
MIN_FRAMES = 12
MIN_KEPT_US = 1_500_000  # a shorter run of frames is one burst, such as a start-up message
ON_TIME = 0.2  # of the period
MIN_SHARE_ON_TIME = 0.6
MAX_PAUSE_US = US // SPAN_GAPS  # in a mean: a longer pause is the ID's being switched off
MAX_PERIOD_US = 10 * US


class Schedule(NamedTuple):
    frames: int
    period_us: float
    jitter_us: float
    share_on_time: float


def measure_schedules(frames: FrameBatch) -> dict[int, Schedule]:
    order = frames.can_id.argsort(kind="stable")
    ids, starts = np.unique(frames.can_id[order], return_index=True)
    times = np.split(frames.t_us[order], starts[1:])
    return {int(can_id): _measure(t_us) for can_id, t_us in zip(ids, times, strict=True)}


def merge_schedules(parts: Iterable[Mapping[int, Sequence[Schedule]]]) -> dict[int, list[Schedule]]:
    merged: dict[int, list[Schedule]] = {}
    for part in parts:
        for can_id, schedules in part.items():
            merged.setdefault(can_id, []).extend(schedules)
    return merged


def id_table(schedules: Mapping[int, Sequence[Schedule]]) -> Array:
    """Merge what was measured on each piece of traffic."""
    table = np.zeros(len(schedules), IDS)
    for row, (can_id, parts) in zip(table, sorted(schedules.items()), strict=True):
        frames, period_us, jitter_us, share = np.array(sorted(parts, key=lambda s: s.period_us)).T
        row["can_id"], row["frames"] = can_id, frames.sum()
        weight = frames * (period_us > 0)
        if weight.sum() < MIN_FRAMES:
            continue
        period = period_us[weight.cumsum().searchsorted(weight.sum() / 2)]
        alike = np.abs(period_us - period) <= ON_TIME * period
        on_time = (weight * share)[alike].sum()
        if on_time >= MIN_SHARE_ON_TIME * weight.sum() and on_time * period >= MIN_KEPT_US:
            row["period_us"] = round(period) if period <= MAX_PERIOD_US else 0
            row["jitter_us"] = min(np.average(jitter_us[alike], weights=weight[alike]), period)
    table["period_us"][is_session(table["can_id"], trained=True)] = 0
    return table


def _measure(t_us: Array) -> Schedule:
    span = min(SPAN_GAPS, len(t_us) // 2)
    if len(t_us) < 3:
        return Schedule(len(t_us), 0, 0, 0)
    means_us = (t_us[span:] - t_us[:-span]) / span
    on_time = np.abs(means_us - np.median(means_us)) <= ON_TIME * np.median(means_us)
    if not on_time.any():
        return Schedule(len(t_us), 0, 0, 0)
    low, high = np.quantile(means_us[on_time], [0.1, 0.9], method="nearest")
    period_us = means_us[(means_us >= low) & (means_us <= high)].mean()
    jitter_us = np.quantile(np.abs(np.diff(t_us) - period_us), 0.99)
    # By time and not by frames, or a burst of frames once a second would pass for a fast schedule.
    share = np.average(on_time, weights=np.clip(means_us, 1, max(MAX_PAUSE_US, period_us)))
    return Schedule(len(t_us), float(period_us), float(jitter_us), float(share))
