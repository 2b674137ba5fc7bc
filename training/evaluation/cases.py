"""A capture together with whatever is known about the attacks in it."""

from __future__ import annotations

import logging
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np

from firmware_py.errors import PirdError
from firmware_py.frames import US, Array, FrameBatch
from firmware_py.logs import chunks_for, first_frame_us, frames_by_bus, read_bus
from firmware_py.logs.candump import bus_name
from firmware_py.preprocess.timeline import REORDER_US, SLEEP_US
from training.data import road
from training.data.labels import labels_beside, read_labels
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
    first_us: int | None = None  # of the file, where another bus may begin earlier
    from_road: bool = False  # its labels are that data set's

    @property
    def before_attacks(self) -> FrameBatch:
        start_us = min((attack.start_us for attack in self.attacks), default=None)
        return self.frames if start_us is None else self.frames[self.frames.t_us < start_us]

    @property
    def origin_s(self) -> float:
        """Labels and reports count from it."""
        return self.span_s[0] if self.first_us is None else self.first_us / US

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
    """With all its frames in memory."""
    reader = CaseReader(path, channel)
    return reader.case(FrameBatch.concatenate(reader.batches()))


class CaseReader:
    """Streams a capture on one clock, and gathers its labels on the way."""

    def __init__(self, path: Path, channel: str | None = None) -> None:
        self._path, self._chunks = path, read_bus(path, channel)
        self._chosen = channel is not None  # the file may have other buses
        self._head = next(self._chunks)
        self.bus, self.asleep_us = self._head.bus, 0
        self._first_us = self._read_us = self._now_us = int(self._head.frames.t_us[0])
        self._injected: list[FrameBatch] = []
        self._wild = 0

    def batches(self) -> Iterator[FrameBatch]:
        """Steps of the clock and long sleeps become short sleeps, which the engine treats alike."""
        for chunk in chain([self._head], self._chunks):
            steps_us = np.diff(chunk.frames.t_us, prepend=self._read_us)
            wild = (steps_us < -REORDER_US) | (steps_us > MAX_PAUSE_US)
            steps_us[wild] = SLEEP_US
            frames = replace(chunk.frames, t_us=self._now_us + steps_us.cumsum())
            self._read_us, self._now_us = int(chunk.frames.t_us[-1]), int(frames.t_us[-1])
            self._wild += int(wild.sum())
            self.asleep_us += int(steps_us[steps_us >= SLEEP_US].sum())
            if chunk.labels is not None:
                self._injected.append(frames[chunk.labels])
            yield frames
        if self._wild:
            logger.warning(
                "%s: the clock steps back or far ahead %d time(s); each counts as a pause of %g s",
                *(self._path, self._wild, SLEEP_US / US),
            )

    def case(self, frames: FrameBatch) -> Case:
        """After the last batch. Labels come from a file beside the capture, from the capture
        itself, or from ROAD's metadata.
        """
        first_us = first_frame_us(self._path) if self._chosen else self._first_us
        return replace(self._labelled(frames, first_us), first_us=first_us)

    def _own_attacks(self, labels: Path, first_us: int) -> list[Attack]:
        attacks = read_labels(labels, first_us)
        if others := {attack.channel for attack in attacks} - {None, self.bus}:
            buses = frames_by_bus(self._path)
            if unknown := [b for b in filter(None, others) if not {b, bus_name(b)} & buses.keys()]:
                listed = ", ".join(sorted(buses))
                raise PirdError(f"{labels} names the channel {min(unknown)}; use one of {listed}")
        attacks = [attack for attack in attacks if attack.channel in (None, self.bus)]
        late = [attack for attack in attacks if attack.start_us > self._now_us]
        # An attack that names no channel may be on another bus, which goes on for longer.
        elsewhere = late and self._chosen and not any(attack.channel for attack in late)
        end_us = _end_us(self._path) if elsewhere else self._now_us
        if any(attack.start_us > end_us for attack in late):
            seconds = (end_us - first_us) / US
            raise PirdError(f"{labels} has an attack after the capture's {seconds:.1f} s; mend it")
        return attacks

    def _labelled(self, frames: FrameBatch, first_us: int) -> Case:
        path = self._path
        if own := labels_beside(path):
            return Case(path.name, frames, self._own_attacks(own, first_us), labelled=True)
        if self._injected:
            return Case(path.name, frames, _attacks(FrameBatch.concatenate(self._injected)), True)
        if (capture := road.capture_of(path)) is None:
            return Case(path.name, frames, [], labelled=False)
        # Beside the attacks, one without an interval shows an ECU that was compromised earlier.
        labelled = bool(capture.interval_us) or path.parent.name != "attacks"
        attacks = capture.attacks(self._first_us)
        return Case(capture.name, frames, attacks, labelled, capture.edited, from_road=True)


def _end_us(path: Path) -> int:
    """The time of the last frame of any bus, on the clock that labels use."""
    readers = (CaseReader(path, bus) for bus in frames_by_bus(path))
    return max(int(frames.t_us[-1]) for reader in readers for frames in reader.batches())


def _attacks(injected: FrameBatch) -> list[Attack]:
    breaks = np.flatnonzero(np.abs(np.diff(injected.t_us)) > SAME_ATTACK_US) + 1
    attacks = []
    for rows in np.split(np.arange(len(injected)), breaks) if len(injected) else ():
        ids, t_us = np.unique(injected.can_id[rows]), injected.t_us[rows]
        # ID 0 wins every arbitration: sending it is an attack on the bus.
        target = int(ids[0]) if len(ids) == 1 and ids[0] else None
        attacks.append(Attack("injection", int(t_us.min()), int(t_us.max()), target))
    return attacks


def buses_in(path: Path, trained: Collection[str | None], channel: str | None) -> list[str | None]:
    """The bundle's buses that this capture has."""
    if None in trained or channel is not None:
        return list(trained)
    found = {chunk.bus for chunk in chunks_for(path, trained, None)}
    return [bus for bus in trained if bus in found]
