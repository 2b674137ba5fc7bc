"""Attacks on the simulated vehicle."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from firmware_py.frames import US, Array, FrameBatch
from training.data.truth import Attack
from training.simulator import vehicle

ATTACK_US = 2_600_000
TESTER = 0x7E0
DEMO_SECONDS = 27
DEMO_PLAN = (
    ("inject", 4.0),
    ("masquerade", 9.0),
    ("diagnostic", 13.9),
    ("suspend", 14.0),
    ("fuzz", 20.0),
)

# An edit gets the drive, which frames are the target's during the attack, and the attack.
Edit = Callable[[FrameBatch, Array, Attack], list[FrameBatch]]


def attack(frames: FrameBatch, kind: str, start_s: float) -> tuple[FrameBatch, Attack]:
    """The drive with one more attack in it, and the truth about that attack."""
    target, edit = ATTACKS[kind]
    truth = Attack(kind, round(start_s * US), round(start_s * US) + ATTACK_US, target)
    during = (frames.t_us >= truth.start_us) & (frames.t_us <= truth.end_us)
    parts = edit(frames, during & (frames.can_id == target), truth)
    return vehicle.onto_bus(parts), truth


def attacked_drive(
    seed: int = 0, seconds: float = DEMO_SECONDS, plan: Sequence[tuple[str, float]] = DEMO_PLAN
) -> tuple[FrameBatch, list[Attack]]:
    frames, attacks = vehicle.drive(seed, seconds), []
    for kind, start_s in plan:
        frames, truth = attack(frames, kind, start_s)
        attacks.append(truth)
    return frames, attacks


def _inject(frames: FrameBatch, own: Array, _: Attack) -> list[FrameBatch]:
    forged = frames[own]
    forged.data[:, :2] = 0x7F
    return [frames, replace(forged, t_us=forged.t_us + 1000)]


def _suspend(frames: FrameBatch, own: Array, _: Attack) -> list[FrameBatch]:
    return [frames[~own]]


def _masquerade(frames: FrameBatch, own: Array, _: Attack) -> list[FrameBatch]:
    forged = frames[own]
    forged.data[:, 0] = 0xFF
    return [frames[~own], forged]


def _freeze(frames: FrameBatch, own: Array, _: Attack) -> list[FrameBatch]:
    forged = frames[own]
    forged.data[:] = forged.data[0]
    return [frames[~own], forged]


def _replay(frames: FrameBatch, own: Array, truth: Attack) -> list[FrameBatch]:
    """Old payloads, from a whole number of counter cycles back."""
    forged = frames[own]
    past = frames.data[(frames.can_id == truth.can_id) & (frames.t_us < truth.start_us)]
    forged.data[:] = past[-16 * (len(forged) // 16 + 1) :][: len(forged)]
    return [frames[~own], forged]


def _flood(frames: FrameBatch, _: Array, truth: Attack) -> list[FrameBatch]:
    times = range(truth.start_us, truth.end_us, 500)
    return [frames, FrameBatch.from_rows((t_us, 0, bytes(8)) for t_us in times)]


def _fuzz(frames: FrameBatch, _: Array, truth: Attack) -> list[FrameBatch]:
    rng = np.random.default_rng(truth.start_us)
    times = range(truth.start_us, truth.end_us, 5000)
    return [
        frames,
        FrameBatch.from_rows((t, int(rng.integers(0x800)), rng.bytes(8)) for t in times),
    ]


def _diagnostic(frames: FrameBatch, _: Array, truth: Attack) -> list[FrameBatch]:
    """An ECU is sent to its boot loader, agrees, and is kept there."""
    talk = [(0, TESTER, "021002"), (12_000, TESTER + 8, "065002003201F4")]
    talk += [(t_us, TESTER, "023E80") for t_us in range(US, ATTACK_US, US)]
    rows = [(truth.start_us + t, i, bytes.fromhex(data).ljust(8, b"\x55")) for t, i, data in talk]
    return [frames, FrameBatch.from_rows(rows)]


ATTACKS: dict[str, tuple[int | None, Edit]] = {
    "inject": (vehicle.ENGINE, _inject),
    "suspend": (vehicle.BRAKES, _suspend),
    "masquerade": (vehicle.TEMPERATURES, _masquerade),
    "freeze": (vehicle.WHEELS, _freeze),
    "replay": (vehicle.STEERING, _replay),
    "flood": (None, _flood),
    "fuzz": (None, _fuzz),
    "diagnostic": (TESTER, _diagnostic),
}
