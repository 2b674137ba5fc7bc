"""A run of payloads that repeats, frame for frame, one that the ID sent a while ago.

Sensor noise never repeats itself. A replayed recording does, with valid counters and checksums.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from firmware_py.can.fields import MIX
from firmware_py.checks.base import (
    ANY_BEHAVIOUR,
    MOTION,
    STATE_HOLD_US,
    Check,
    Evidence,
    Flags,
    Rule,
    flag_frames,
    payload,
)
from firmware_py.frames import US, Array
from firmware_py.model.profile import Profile
from firmware_py.preprocess.traffic import Traffic

PHRASE = 8  # payloads hashed together
MEMORY_BITS = 19  # half a million phrases: minutes of traffic
MAX_MISSES = 2 * PHRASE  # a lost frame spoils PHRASE phrases, and the memory drops a few
NOISE_FRAMES = 22
MIN_TURNS = 3
MIN_VALUES = 4

REPLAYED = Rule(
    "high",
    sign="noise that repeats",
    harmless=ANY_BEHAVIOUR,
    hold_us=STATE_HOLD_US // 2,
    yields_to=MOTION,
)


def phrase_hashes(windows: Array) -> Array:
    """From (frames, PHRASE) payload hashes."""
    hashes: Array = windows @ MIX[PHRASE : 2 * PHRASE]
    return hashes


def is_noisy(words: Array) -> Array:
    """From (frames, NOISE_FRAMES) words: some byte wanders, unlike a ramp or a blinking flag."""
    values = np.ascontiguousarray(words).view(np.int8).reshape(*words.shape, 8)
    signs = np.sign(values[:, 1:] - values[:, :-1])
    moved = np.maximum.accumulate(np.arange(signs.shape[1])[:, None] * (signs != 0), axis=1)
    heading = np.take_along_axis(signs, moved, axis=1)
    turns = (heading[:, 1:] * heading[:, :-1] < 0).sum(axis=1).max(axis=1)
    distinct = np.count_nonzero(np.diff(np.sort(words, axis=1)), axis=1) + 1
    noisy: Array = (turns >= MIN_TURNS) & (distinct >= MIN_VALUES)
    return noisy


class Replay(Check):
    name = "replay"
    needs = "a period of 125 ms or less, and a noisy signal"
    protects = "payload"
    limit = "limit"
    long_memory = True
    layout = np.dtype(
        [
            ("can_id", "<u4"),
            ("cycle", "<u4"),  # counters and multiplexers repeat within this many frames
            ("limit", "<u4"),  # phrases in a row that repeat, at one distance, ones further back
            ("noise", "<i8"),  # the bits, in view 0, of signals that move both ways
        ]
    )

    def __init__(self, profile: Profile) -> None:
        rules, armed = profile.one_by_slot(self.name)
        self._cycle = np.where(armed, rules["cycle"].astype(np.int64), 1 << 62)
        self._limit, self._noise_bits = rules["limit"].copy(), rules["noise"].copy()
        self._period_us = profile.ids["period_us"]
        self._payloads = np.zeros((len(armed), PHRASE - 1), np.uint64)
        self._noise = np.zeros((len(armed), NOISE_FRAMES - 1), np.int64)
        self._memory = np.zeros(1 << MEMORY_BITS, np.uint64)  # part of a hash, and a frame number
        self._lag, self._lag_before = np.zeros((2, len(armed)), np.int64)
        self._hits, self._misses, self._echoes = np.zeros((3, len(armed)), np.int64)

    def flag(self, traffic: Traffic) -> Iterator[Flags]:
        known, slot = traffic.known, traffic.known.slot
        lag = self._lags(traffic)
        echo = lag > self._cycle[slot]
        lag_before = known.previous(known.held(lag, echo, self._lag), self._lag_before)
        misses = known.run(~echo, self._misses)
        going = np.where(echo, lag == lag_before, misses <= MAX_MISSES)
        echoes = known.run(going, self._echoes)
        noise = known.history(traffic.views[:, 0] & self._noise_bits[slot], self._noise)
        # Two phrases that match by chance could pass for a run with lost frames in it.
        replayed = (known.run(echo, self._hits) >= PHRASE) & (echoes >= self._limit[slot])
        if replayed.any():
            replayed[replayed] = is_noisy(noise[replayed])

        def evidence(row: int) -> Evidence:
            frames = int(echoes[row]) + PHRASE
            age_s = lag[row] * int(self._period_us[slot[row]]) / US
            text = f"{frames} payloads in a row repeat those of {age_s:.1f} s before, expected none"
            return Evidence(text, frames, 0, payload=payload(known, row))

        return flag_frames(REPLAYED, known, replayed, evidence)

    def _lags(self, traffic: Traffic) -> Array:
        """How many of its frames ago each ID last sent the same phrase; 0 if not remembered."""
        known = traffic.known
        windows = known.window(traffic.hashes, self._payloads)
        phrase = (phrase_hashes(windows) + known.frames.can_id) * MIX[0]
        number = traffic.schedule.number & 0xFFFF_FFFF
        entry = phrase << 12 & np.uint64(0xFFFF_FFFF_0000_0000) | number.astype(np.uint64)
        cell = (phrase >> 64 - MEMORY_BITS).astype(np.int64)
        order = (cell << 32 | known.position).argsort()  # by cell, then by arrival
        cell, entry = cell[order], entry[order]
        before = self._memory[cell]
        again = (cell[1:] == cell[:-1]).nonzero()[0]
        before[again + 1] = entry[again]
        last = np.ones(len(cell), bool)
        last[again] = False
        self._memory[cell[last]] = entry[last]
        lag = np.empty(len(known), np.int64)
        lag[order] = np.where((entry ^ before) >> 32, 0, entry - before & 0xFFFF_FFFF)
        return lag
