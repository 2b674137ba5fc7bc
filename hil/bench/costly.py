"""Traffic that is made to keep the gateway busy. It takes the place of the bus's own frames."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from firmware_py.can import j1939
from firmware_py.frames import EXTENDED, FD, FD_BYTES, ID_MASK, US, Array, FrameBatch

CALM_US = 3 * US  # first the gateway must recognize the vehicle, or it would raise no alert

Rng = np.random.Generator


def _with(frames: FrameBatch, can_id: Array, data: Array) -> FrameBatch:
    count, width = data.shape
    flags = np.full(count, FD * (width == FD_BYTES), np.uint8)
    return FrameBatch(
        frames.t_us, can_id.astype(np.uint32), np.full(count, width, np.uint8), data, flags
    )


def _noise(frames: FrameBatch, rng: Rng, width: int = 8) -> Array:
    return rng.integers(0, 256, (len(frames), width), np.uint8)


def _every_id(frames: FrameBatch, rng: Rng) -> FrameBatch:
    """Out of step, with wrong counters, checksums and signals."""
    order = rng.permutation(len(frames))
    data = _noise(frames, rng) * (np.arange(8) < frames.length[order, None])
    return replace(frames[order], t_us=frames.t_us, data=data)


def _long_frames(frames: FrameBatch, rng: Rng) -> FrameBatch:
    return _with(frames, rng.permutation(frames.can_id), _noise(frames, rng, FD_BYTES))


def _random_ids(frames: FrameBatch, rng: Rng) -> FrameBatch:
    long = rng.integers(0, ID_MASK, len(frames)) | EXTENDED
    return _with(frames, np.where(long & 1, long, long >> 1 & 0x7FF), _noise(frames, rng))


def _sessions(frames: FrameBatch, rng: Rng) -> FrameBatch:
    """First frames of ISO-TP and of J1939's transport, between any two addresses."""
    data, is_iso = _noise(frames, rng), rng.random(len(frames)) < 0.5
    data[is_iso, :3], data[~is_iso] = (0x1F, 0xFF, 0x36), (16, 0xF9, 6, 255, 255, 0xCA, 0xFE, 0)
    pgn = np.where(is_iso, 0xDA00, j1939.TP_CONTROL)
    return _with(
        frames, EXTENDED | 6 << 26 | pgn << 8 | rng.integers(0, 1 << 16, len(frames)), data
    )


def _requests(frames: FrameBatch, rng: Rng) -> FrameBatch:
    """ECU resets, each an incident of its own."""
    data = np.tile(np.array([2, 0x11, 1, 0, 0, 0, 0, 0], np.uint8), (len(frames), 1))
    return _with(frames, EXTENDED | 0x18DA0000 | rng.integers(0, 1 << 16, len(frames)), data)


KINDS: dict[str, Callable[[FrameBatch, Rng], FrameBatch]] = {
    "every ID attacked": _every_id,
    "64-byte frames": _long_frames,
    "random IDs": _random_ids,
    "open sessions": _sessions,
    "diagnostic requests": _requests,
}


def attacked(frames: FrameBatch, kind: str) -> FrameBatch:
    calm = frames.t_us < frames.t_us[0] + CALM_US
    return FrameBatch.concatenate(
        [frames[calm], KINDS[kind](frames[~calm], np.random.default_rng(0))]
    )
