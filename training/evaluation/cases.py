"""A capture together with whatever is known about the attacks in it."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from firmware_py.frames import US, Array, FrameBatch
from firmware_py.logs import read_bus
from firmware_py.preprocess.timeline import REORDER_US, SLEEP_US
from training.data import road
from training.data.truth import Attack
from training.simulator import attacked_drive

logger = logging.getLogger(__name__)

MAX_PAUSE_US = 60 * US
SAME_ATTACK_US = US  # labelled frames closer than this belong to one attack


@dataclass(frozen=True)
class Case:
    name: str
    frames: FrameBatch
    attacks: list[Attack]
    labelled: bool  # otherwise an alert may well be right
    twin: bool = False  # its benign traffic is another case's too

    @property
    def before_attacks(self) -> FrameBatch:
        start_us = min((attack.start_us for attack in self.attacks), default=None)
        return self.frames if start_us is None else self.frames[self.frames.t_us < start_us]

    @property
    def span_s(self) -> tuple[float, float]:
        return int(self.frames.t_us.min()) / US, int(self.frames.t_us.max()) / US


def simulated_case() -> Case:
    return Case("simulated drive", *attacked_drive(), labelled=True)


def load_labelled(path: Path, channel: str | None = None) -> tuple[FrameBatch, Array | None]:
    """All frames, and which of them the file itself marks as attacks, if it does."""
    chunks = list(read_bus(path, channel))
    labels = [chunk.labels for chunk in chunks if chunk.labels is not None]
    frames = FrameBatch.concatenate(chunk.frames for chunk in chunks)
    return frames, np.concatenate(labels) if labels else None


def load_case(path: Path, channel: str | None = None) -> Case:
    """Labels come from the file, or from ROAD's metadata beside it."""
    frames, labels = load_labelled(path, channel)
    frames = _on_one_clock(path, frames)
    if labels is not None:
        return Case(path.name, frames, _attacks(frames[labels]), labelled=True)
    capture = road.capture_of(path)
    if capture is None:
        return Case(path.name, frames, [], labelled=False)
    # Beside the attacks, a capture without an interval shows an ECU that was compromised earlier.
    labelled = bool(capture.interval_us) or path.parent.name != "attacks"
    attacks = capture.attacks(int(frames.t_us[0]))
    return Case(capture.name, frames, attacks, labelled, twin=capture.edited)


def _on_one_clock(path: Path, frames: FrameBatch) -> FrameBatch:
    """Steps of the clock and long sleeps become short sleeps, which the engine treats alike."""
    steps_us = np.diff(frames.t_us, prepend=frames.t_us[0])
    wild = (steps_us < -REORDER_US) | (steps_us > MAX_PAUSE_US)
    if not wild.any():
        return frames
    logger.warning(
        "%s: the clock steps back or far ahead %d time(s); each counts as a pause of %g s",
        *(path, wild.sum(), SLEEP_US / US),
    )
    return replace(frames, t_us=frames.t_us[0] + np.where(wild, SLEEP_US, steps_us).cumsum())


def _attacks(injected: FrameBatch) -> list[Attack]:
    breaks = np.flatnonzero(np.abs(np.diff(injected.t_us)) > SAME_ATTACK_US) + 1
    attacks = []
    for rows in np.split(np.arange(len(injected)), breaks) if len(injected) else ():
        ids, t_us = np.unique(injected.can_id[rows]), injected.t_us[rows]
        # ID 0 wins every arbitration: sending it is an attack on the bus.
        target = int(ids[0]) if len(ids) == 1 and ids[0] else None
        attacks.append(Attack("injection", int(t_us.min()), int(t_us.max()), target))
    return attacks
