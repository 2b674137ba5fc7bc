"""Which checks protect which IDs."""

from __future__ import annotations

import numpy as np

from firmware_py.checks import CHECKS
from firmware_py.frames import Array
from firmware_py.model.profile import Profile

BUS_CHECKS, TIMING_CHECKS, PAYLOAD_CHECKS = (
    tuple(name for name, check in CHECKS.items() if check.protects == what)
    for what in ("bus", "timing", "payload")
)


def coverage(profile: Profile) -> dict[str, Array]:
    """For each check on single IDs, whether it is armed for each trained ID."""
    ids = profile.ids["can_id"]
    armed = {
        name: np.isin(ids, profile.tables[name]["can_id"])
        for name in profile.checks
        if name not in BUS_CHECKS
    }
    if profile.paper:
        armed["forest"][:] = True
    return armed


def covered(profile: Profile, checks: tuple[str, ...]) -> Array:
    """Whether any of these checks is armed for each trained ID."""
    armed = [column for name, column in coverage(profile).items() if name in checks]
    anywhere: Array = np.any([np.zeros(len(profile.ids), bool), *armed], axis=0)
    return anywhere


def bus_checks(profile: Profile) -> list[str]:
    """Those that are armed: one that needs something of the bus has no rows without it."""
    names = [name for name in BUS_CHECKS if name in profile.checks]
    return [name for name in names if len(profile.tables[name]) or not CHECKS[name].needs]
