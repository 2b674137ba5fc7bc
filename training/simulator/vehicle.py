"""The simulated vehicle's messages, from before key-on until after key-off."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from firmware_py.frames import EXTENDED, US, Array, FrameBatch
from training.simulator.motion import Motion, motion

ENGINE, WHEELS, BRAKES, STEERING, CLUSTER = 0x0C0, 0x0B0, 0x1A0, 0x120, 0x2D0
TEMPERATURES, LIGHTS, DOORS = 0x3E0, 0x2F0, 0x4A0
TRIP = EXTENDED | 0x18FEC100
KEY_ON_S, KEY_OFF_S = 0.5, 2.0  # from the start, and before the end
JITTER_US = 400
FRAME_US = 230  # on a 500 kbit/s bus
TRAINING_DRIVES, TRAINING_SECONDS = 3, 60

# (first byte, bytes, big-endian, raw values) for each signal of a message.
Signals = Callable[[Motion, Callable[[float], Array]], list[tuple[int, int, bool, Array]]]


class Message(NamedTuple):
    can_id: int
    period_ms: float  # the mean, for one that is sent on events
    length: int = 8
    signals: Signals = lambda m, noise: []
    counter: bool = False  # in the low four bits of the byte before the last
    checksum: np.ufunc | None = None  # over the other bytes, into the last
    always_on: bool = False
    on_events: bool = False


MESSAGES = (
    Message(
        WHEELS,
        10,
        signals=lambda m, noise: [
            (2 * n, 2, True, m.speed_kmh * (100 + noise(0.1))) for n in range(4)
        ],
    ),
    Message(
        ENGINE,
        10,
        signals=lambda m, noise: [(0, 2, True, 4 * m.rpm + noise(6)), (2, 1, True, 180 * m.pedal)],
        counter=True,
        checksum=np.add,
    ),
    Message(
        STEERING,
        10,
        signals=lambda m, noise: [(0, 2, False, 10 * m.steering_deg + noise(2))],
        counter=True,
        checksum=np.bitwise_xor,
    ),
    Message(
        BRAKES,
        20,
        signals=lambda m, noise: [(0, 1, True, m.braking), (2, 2, True, 64 * m.speed_kmh)],
        counter=True,
    ),
    Message(
        CLUSTER,
        50,
        6,
        lambda m, noise: [
            (0, 2, False, 10 * m.speed_kmh),
            (2, 2, False, m.rpm),
            (4, 1, True, 8 * m.braking),
        ],
    ),
    Message(LIGHTS, 50, 3, lambda m, noise: [(1, 1, True, 64 * m.braking)], always_on=True),
    Message(TEMPERATURES, 100, 4, lambda m, noise: [(0, 1, True, m.coolant_c + 40)]),
    Message(TRIP, 1000, signals=lambda m, noise: [(0, 4, False, m.odometer_m)]),
    Message(
        DOORS, 2500, 2, lambda m, noise: [(0, 1, True, noise(4))], always_on=True, on_events=True
    ),
    *(Message(0x200 + 8 * n, 20, counter=True, checksum=np.add) for n in range(4)),
    *(Message(0x300 + 8 * n, 50 + 50 * (n % 3), 8 - n % 4) for n in range(8)),
    *(Message(0x500 + n, 500, always_on=True) for n in range(3)),
)


def drive(seed: int, seconds: float) -> FrameBatch:
    rng = np.random.default_rng(seed)
    moves = motion(rng, seconds)
    return onto_bus([_frames(message, moves, rng, seconds) for message in MESSAGES])


def training_drives(seed: int) -> Iterator[FrameBatch]:
    """Their seeds start at 1000, apart from those of the drives that tests and the demo scan."""
    for number in range(TRAINING_DRIVES):
        yield drive(1000 + TRAINING_DRIVES * seed + number, TRAINING_SECONDS)


def onto_bus(parts: list[FrameBatch]) -> FrameBatch:
    """Merge frames in time order. Each waits for the one before it to finish."""
    frames = FrameBatch.concatenate(parts)
    frames = frames[frames.t_us.argsort(kind="stable")]
    queue_us = FRAME_US * np.arange(len(frames))
    frames.t_us[:] = np.maximum.accumulate(frames.t_us - queue_us) + queue_us
    return frames


def _frames(
    message: Message, moves: Motion, rng: np.random.Generator, seconds: float
) -> FrameBatch:
    start_s, end_s = (0, seconds) if message.always_on else (KEY_ON_S, seconds - KEY_OFF_S)
    period_s = message.period_ms / 1000
    t_s = np.arange(start_s + rng.uniform(0, min(period_s, 0.1)), end_s, period_s)
    if message.on_events:
        t_s = np.sort(rng.uniform(start_s, end_s, len(t_s)))
    count = len(t_s)
    data = np.zeros((count, 8), np.uint8)
    for first, size, big_endian, values in message.signals(
        moves.at(t_s), lambda sigma: rng.normal(0, sigma, count)
    ):
        raw = np.round(values * 1.0).astype("<i8").view(np.uint8).reshape(count, 8)[:, :size]
        data[:, first : first + size] = raw[:, ::-1] if big_endian else raw
    last = message.length - 1
    if message.counter:
        data[:, last - 1] = (np.arange(count) + rng.integers(16)) % 16
    if message.checksum:
        data[:, last] = message.checksum.reduce(data[:, :last], axis=1, dtype=np.uint8)
    return FrameBatch(
        (t_s * US).astype(np.int64) + rng.integers(0, JITTER_US, count),
        np.full(count, message.can_id, np.uint32),
        np.full(count, message.length, np.uint8),
        data,
        np.zeros(count, np.uint8),
    )
