"""A seeded, simulated vehicle: for the demo, the benchmark and the tests."""

from training.simulator.attacks import ATTACKS, attack, attacked_drive
from training.simulator.vehicle import drive, training_drives

__all__ = ["ATTACKS", "attack", "attacked_drive", "drive", "training_drives"]
