"""How much traffic a fresh engine needs before an event, to come to the same one."""

from __future__ import annotations

import numpy as np

from firmware_py.checks import CHECKS
from firmware_py.events import Event
from firmware_py.frames import US, parse_id
from firmware_py.model.profile import Profile
from firmware_py.sinks.captures import BEFORE_S, LONGEST_BEFORE_S

PERIODS = 45  # an ID is expected after 10 frames, and a schedule or a silence is 30 periods long


def look_back_s(event: Event, profile: Profile | None) -> float:
    if CHECKS[event["reason"]].long_memory or "after" in event:
        return LONGEST_BEFORE_S
    if profile is None:
        return BEFORE_S
    named = [parse_id(name) for name in (event["can_id"], *event.get("can_ids", ())) if name]
    period_us = profile.ids["period_us"][np.isin(profile.ids["can_id"], named)].max(initial=0)
    return min(BEFORE_S + PERIODS * int(period_us) / US, LONGEST_BEFORE_S)
