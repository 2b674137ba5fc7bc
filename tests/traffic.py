"""Edits to simulated drives, for the tests."""

from dataclasses import replace

import numpy as np

from firmware_py.frames import US, FrameBatch
from training.simulator.vehicle import onto_bus


def during(frames, start_s, end_s, *can_ids):
    inside = (frames.t_us >= start_s * US) & (frames.t_us < end_s * US)
    return inside & np.isin(frames.can_id, can_ids) if can_ids else inside


def edited(frames, rows, change):
    """`change` alters these rows' payloads in place."""
    own = frames[rows]
    change(own.data)
    return onto_bus([frames[~rows], own])


def added(frames, times_s, can_id, data=bytes(8)):
    ids = np.broadcast_to(can_id, len(times_s)).tolist()
    extra = FrameBatch.from_rows(
        (round(t * US), i, data) for t, i in zip(times_s, ids, strict=True)
    )
    return onto_bus([frames, extra])


def shifted(frames, rows, by_s):
    return replace(frames, t_us=frames.t_us + rows * round(by_s * US))


def rows(frames):
    columns = zip(
        frames.t_us.tolist(), frames.can_id.tolist(), frames.data, frames.length, strict=True
    )
    return [(t_us, can_id, bytes(data[:length])) for t_us, can_id, data, length in columns]


def frozen(frames, can_id, start_s, end_s):
    rows = during(frames, start_s, end_s, can_id)
    return edited(frames, rows, lambda data: np.copyto(data, data[0].copy()))
