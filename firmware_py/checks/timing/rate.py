"""Two senders on one ID. The model finds them; a rule beside it finds single extra frames."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from firmware_py.can.fields import Field
from firmware_py.checks.base import (
    NOTICE,
    TIMING,
    Check,
    Evidence,
    Flags,
    Harmless,
    Role,
    Rule,
    flag_frames,
    ms,
)
from firmware_py.checks.timing.features import CROWDED_FRAMES, MAX_CROWDED_PERIOD_US, RECENT_FRAMES
from firmware_py.checks.timing.model import timing_rows
from firmware_py.frames import FD_BYTES, US, Array
from firmware_py.model.profile import Profile
from firmware_py.model.timing import SENDERS, Feature
from firmware_py.preprocess.schedules import DEPTH, LAGS
from firmware_py.preprocess.traffic import Traffic

RECENT_GAPS = 6  # the period shown as evidence is their mean

_REACH = int(LAGS[-1])  # a bunch of frames has no effect once the newest lag has passed it

TOO_FAST = Rule(
    "high",
    sign="two senders on one ID",
    # An ID that is sent on demand may have two jobs that send it.
    harmless=Harmless.STATE | Harmless.RESCHEDULE,
    provable=True,
    yields_to=TIMING,
    reach_frames=_REACH,
)
# These signs keep the ID's period, which no bunch of frames does.
TWO_SENDERS = replace(TOO_FAST, reach_frames=0)
EXTRA_FRAMES = replace(
    TOO_FAST,
    severity="medium",
    repeats=4,
    within_us=3 * US,
    reach_frames=2,
    role=Role.SYMPTOM,
)
# ECUs change an ID's rate with the vehicle's state, whether or not training showed it.
SPED_UP = replace(
    TOO_FAST,
    severity=NOTICE,
    repeats=DEPTH,
    within_us=60 * US,
    sign="one sender that has raised its rate",
    reason="faster",
)


class Senders:
    """Turns the model's verdict on extra frames into flags."""

    def __init__(self, profile: Profile, armed: Array) -> None:
        self._armed, self._period_us = armed, profile.ids["period_us"]
        self._on_events = timing_rows(profile)["on_events"] > 0

    def flag(self, traffic: Traffic) -> Iterator[Flags]:
        known, verdict = traffic.known, traffic.timing
        if verdict is None or not verdict.drove.any():
            return

        def period(row: int) -> Evidence:
            seen = ms(traffic.schedule.mean_gap_us(row, RECENT_GAPS))
            usual = ms(self._period_us[known.slot[row]])
            return Evidence(f"period {seen} ms, expected {usual} ms", seen, usual)

        def senders(row: int) -> Evidence:
            lead = SENDERS[int(verdict.strength[row, SENDERS].argmax())]
            count = round(float(verdict.features[row, lead]))
            frames = CROWDED_FRAMES if lead is Feature.CLOSE_FRAMES else RECENT_FRAMES
            share = f"{count / frames:.0%} of its frames"
            sign = {
                Feature.CLOSE_FRAMES: f"{share} come just behind another",
                Feature.ALTERNATING_FRAMES: f"bytes alternate in {share}",
                Feature.OUTVOTED_FRAMES: f"{count} scheduled frames in a row were outvoted",
            }[lead]
            return replace(evidence := period(row), text=f"{evidence.text}, and {sign}")

        drove = verdict.drove & known.each(self._armed)[:, None]
        two, on_events = drove[:, SENDERS].any(axis=1), known.each(self._on_events)
        yield from flag_frames(TOO_FAST, known, two & ~on_events, senders)
        yield from flag_frames(TWO_SENDERS, known, two & on_events, senders)
        faster = drove[:, Feature.EXTRA_FRAMES] & ~two
        faster &= known.each(self._period_us) <= MAX_CROWDED_PERIOD_US  # or it is no news
        yield from flag_frames(SPED_UP, known, faster, period)


class Rate(Check):
    name = "rate"
    needs = "a schedule"
    protects = "timing"
    provable = True
    limit = "two_senders"
    notices = ("faster",)
    reads_model = True
    # Each is a surplus, in frames, or infinity. The first two only repeat what `timing` implies.
    layout = np.dtype(
        [("can_id", "<u4"), ("too_fast", "<f4"), ("two_senders", "<f4"), ("extra_frame", "<f4")]
    )

    def __init__(self, profile: Profile) -> None:
        rules, armed = profile.one_by_slot(self.name)
        self._senders = Senders(profile, armed)
        self._extra_frame = np.where(armed, rules["extra_frame"], np.inf)
        self._period_us, self._signal_bits = profile.ids["period_us"], _signal_bits(profile)
        self._payloads = np.zeros((len(armed), _REACH + 1), np.uint64)
        self._calm = np.zeros(len(armed), np.int64)
        self._calm_before = np.zeros((len(armed), 2), np.int64)

    def flag(self, traffic: Traffic) -> Iterator[Flags]:
        yield from self._senders.flag(traffic)
        known = traffic.known

        def evidence(row: int) -> Evidence:
            count, usual = EXTRA_FRAMES.repeats, ms(self._period_us[known.slot[row]])
            text = f"{count} extra frames in a schedule of {usual} ms, expected none"
            return Evidence(text, count, 0)

        # One extra frame keeps the surplus up for many frames: flag only where it has just risen.
        over = traffic.schedule.ahead >= known.each(self._extra_frame)
        calm = known.window(known.run(~over, self._calm), self._calm_before)  # (frames, 3)
        risen = (calm[:, 0] >= len(LAGS)) & (calm[:, 1] == 0)
        payloads = known.history(traffic.words, self._payloads)
        if risen.any():
            # An extra frame just before a scheduled one raises the surplus only with that one.
            bits = _contradicted(payloads[:, 1:]) | _contradicted(payloads[:, :-1])
            forged = bits & known.each(self._signal_bits) != 0
            yield from flag_frames(EXTRA_FRAMES, known, risen & forged, evidence)


def _signal_bits(profile: Profile) -> Array:
    """A word by slot: all but counters and checksums, which change with an event's frame too."""
    bits = np.ones((len(profile.ids), 8 * FD_BYTES), bool)
    for name in ("counter", "checksum"):
        for row in profile.tables.get(name, ()):
            bits[profile.ids["can_id"].searchsorted(row["can_id"]), Field.of(row).bits] = False
    return np.packbits(bits, axis=1, bitorder="little").view(np.uint64)[:, 0].copy()


def _contradicted(words: Array) -> Array:
    """By row of payloads, the bits that stood still, flipped in the last but one, and are back.

    A message that is sent early on an event has a new value, which the next frame repeats. Only the
    low bits of its readings flip to and fro, as they did before.
    """
    flips = words[:, 1:] ^ words[:, :-1]
    bits: Array = flips[:, -1] & flips[:, -2] & ~np.bitwise_or.reduce(flips[:, :-2], axis=1)
    return bits
