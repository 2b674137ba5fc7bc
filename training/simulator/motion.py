"""What the simulated vehicle does on a drive, as physical signals."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from firmware_py.frames import Array

STEP_S = 0.01


@dataclass(frozen=True)
class Motion:
    """Each is (steps,), one value every STEP_S."""

    speed_kmh: Array
    rpm: Array
    pedal: Array  # 0 to 1
    braking: Array
    steering_deg: Array
    coolant_c: Array
    odometer_m: Array

    def at(self, t_s: Array) -> Motion:
        step = np.clip((t_s / STEP_S).astype(int), 0, len(self.rpm) - 1)
        return Motion(**{name: values[step] for name, values in vars(self).items()})


def motion(rng: np.random.Generator, seconds: float) -> Motion:
    t_s = np.arange(0, seconds + 1, STEP_S)
    under_way = np.clip(np.minimum(t_s - 3, seconds - 4 - t_s) / 6, 0, 1)
    speed_kmh = np.maximum(50 + 18 * _wander(rng, t_s, 9, 40), 0) * under_way
    change = np.gradient(speed_kmh, STEP_S)
    pedal = np.clip(change / 25 + speed_kmh / 250, 0, 1)
    return Motion(
        speed_kmh=speed_kmh,
        rpm=800 + 24 * speed_kmh + 900 * pedal,
        pedal=pedal,
        braking=change + 4 * _wander(rng, t_s, 3, 8) < -2,
        steering_deg=40 * _wander(rng, t_s, 4, 20),
        coolant_c=rng.uniform(55, 80) + 10 * t_s / (t_s + 60),
        odometer_m=rng.uniform(1e6, 1e7) + speed_kmh.cumsum() * STEP_S / 3.6,
    )


def _wander(rng: np.random.Generator, t_s: Array, shortest_s: float, longest_s: float) -> Array:
    """A smooth random curve around zero, of unit variance."""
    periods_s, phases = rng.uniform(shortest_s, longest_s, 8), rng.uniform(0, 2 * np.pi, 8)
    curve: Array = np.sin(2 * np.pi * t_s[:, None] / periods_s + phases).sum(axis=1) / 2
    return curve
