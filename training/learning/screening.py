"""Finds the episodes in the training data that the rest of it would call an attack.

After a short training the rest lacks many harmless states, and a rule that met one must be dropped
or it will raise false alerts. So there, only what no state explains is left out. The same goes for
what several captures show, which is more likely the vehicle's habit than an attack.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from firmware_py.frames import US, FrameBatch
from firmware_py.model.features import WINDOW
from training.data.cache import Capture, cache_capture
from training.data.truth import RECOVERY_S
from training.learning.heldout import Alarm

LEAD_US = 3 * US  # the slowest checks raise their first flag this long after an attack began
AFTER_US = round(RECOVERY_S * US)
MIN_FORGED_US = 1_500_000  # a burst of events on a scheduled ID is shorter
MAX_SHARE_LEFT_OUT = 0.5  # of the time; with more, the rest is the odd part


class Suspect(NamedTuple):
    capture: str
    can_id: int
    check: str
    text: str
    first_us: int  # on the capture's clock, like `origin_us` of its first frame
    last_us: int
    origin_us: int
    left_out: bool
    alert: bool = False  # and not only an anomaly

    @property
    def seconds(self) -> tuple[float, float]:
        return (self.first_us - self.origin_us) / US, (self.last_us - self.origin_us) / US

    def covers(self, t_us: int) -> bool:
        return self.first_us - LEAD_US <= t_us <= self.last_us + AFTER_US


def screen(alarms: Iterable[Alarm], captures: Sequence[Capture], enough_s: float) -> list[Suspect]:
    origins = {capture.name: capture.first_us for capture in captures}
    suspects, room_s = [], MAX_SHARE_LEFT_OUT * sum(capture.seconds for capture in captures)
    forged_room_us = US * room_s
    episodes = sorted(episodes_of(alarms), key=lambda episode: not any(a.forged for a in episode))
    places = {(_kind(alarm), alarm.capture) for episode in episodes for alarm in episode}
    shown_by, gone = Counter(kind for kind, _ in places), set[tuple[str, int]]()
    for episode in episodes:
        opening = [alarm for alarm in episode if not alarm.sustains]
        if not opening:
            continue
        lead = max(opening, key=lambda a: (a.rest_s, a.last_us - a.first_us))
        first_us, last_us = episode[0].first_us, max(alarm.last_us for alarm in episode)
        proven = len(captures) > 1 and lead.rest_s >= enough_s and shown_by[_kind(lead)] == 1
        seconds = range((first_us - LEAD_US) // US, (last_us + AFTER_US) // US)
        more = {(lead.capture, second) for second in seconds} - gone
        left_out = proven and len(gone) + len(more) <= room_s
        if any(map(is_unmistakable, episode)):  # only what nearly never stops is a normal state
            left_out = last_us - first_us <= forged_room_us
            forged_room_us -= left_out * (last_us - first_us)
        if left_out:
            gone |= more
        what = lead.capture, lead.misfire.can_id, lead.misfire.check, lead.text
        when, alert = (first_us, last_us, origins[lead.capture]), any(a.alert for a in episode)
        suspects.append(Suspect(*what, *when, left_out, alert))
    return sorted(suspects, key=lambda suspect: (suspect.capture, suspect.first_us))


def leave_out(
    captures: Sequence[Capture], suspects: Sequence[Suspect], scratch: Path
) -> Iterator[Capture]:
    """The whole bus goes for that time, because other ECUs react. It then looks like a sleep."""
    for number, capture in enumerate(captures):
        own = [s for s in suspects if s.left_out and s.capture == capture.name]
        if not own:
            yield capture
        elif sum(map(len, _without(capture, own))) >= WINDOW:
            cut = cache_capture(capture.name, _without(capture, own), scratch / str(number))
            known = {
                name: getattr(capture, name)
                for name in ("digest", "identity", "wakings_us", "slept")
            }
            yield replace(cut, first_us=capture.first_us, **known)


def _without(capture: Capture, suspects: list[Suspect]) -> Iterator[FrameBatch]:
    for frames in capture.read(0, capture.frames):
        kept = np.ones(len(frames), bool)
        for s in suspects:
            kept &= (frames.t_us < s.first_us - LEAD_US) | (frames.t_us > s.last_us + AFTER_US)
        yield frames[kept]


def episodes_of(alarms: Iterable[Alarm]) -> Iterator[list[Alarm]]:
    """The alarms on one ID of one capture that follow each other closely."""
    by_place = defaultdict(list)
    for alarm in sorted(alarms, key=lambda alarm: alarm.first_us):
        by_place[alarm.capture, alarm.misfire.can_id].append(alarm)
    for own in by_place.values():
        episode, reach_us = [own[0]], own[0].last_us
        for alarm in own[1:]:
            if alarm.first_us > reach_us + AFTER_US:
                yield episode
                episode = []
            episode.append(alarm)
            reach_us = max(reach_us, alarm.last_us)
        yield episode


def _kind(alarm: Alarm) -> tuple[str, int, str]:
    return alarm.misfire.check, alarm.misfire.can_id, alarm.kind


def is_unmistakable(alarm: Alarm) -> bool:
    if alarm.misfire.check == "diagnostics":
        return alarm.severity == "high"
    return alarm.forged and alarm.last_us - alarm.first_us >= MIN_FORGED_US
