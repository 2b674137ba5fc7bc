"""Keeps the attacks that a data set marks in its own files out of training."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from firmware_py.frames import US, FrameBatch
from firmware_py.logs import read_bus
from training.data.truth import RECOVERY_S


class Unmarked:
    """Reads a log without its marked frames, and without the whole bus for as long after each as
    the other ECUs may react. Such a stretch then looks like a sleep.
    """

    def __init__(self, path: Path, channel: str | None) -> None:
        self._path, self._channel = path, channel
        self.marked = self.left_out = 0  # frames, so far

    def __call__(self) -> Iterator[FrameBatch]:
        self.marked = self.left_out = 0
        marked_us: int | None = None  # the time of the latest
        for chunk in read_bus(self._path, self._channel):
            frames = chunk.frames
            if marked_us is None and (chunk.labels is None or not chunk.labels.any()):
                yield frames
                continue
            labels = np.zeros(len(frames), bool) if chunk.labels is None else chunk.labels
            latest = np.maximum.accumulate(np.where(labels, np.arange(len(frames)), -1))
            latest_us = np.where(latest >= 0, frames.t_us[latest], marked_us or 0)
            near = np.abs(frames.t_us - latest_us) <= RECOVERY_S * US
            near &= (latest >= 0) | (marked_us is not None)
            marked_us = int(latest_us[-1]) if near[-1] else None
            self.marked += int(labels.sum())
            self.left_out += int(near.sum())
            yield frames[~near]
