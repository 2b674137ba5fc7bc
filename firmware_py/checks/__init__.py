"""The checks, one to a file. When several flag one frame, the earliest here gives the reason."""

from firmware_py.checks.base import Check
from firmware_py.checks.blank import Blank
from firmware_py.checks.burst import Burst
from firmware_py.checks.checksum import Checksum
from firmware_py.checks.counter import Counter
from firmware_py.checks.diagnostics import Diagnostics
from firmware_py.checks.flood import Flood
from firmware_py.checks.forest import Forest
from firmware_py.checks.freeze import Freeze
from firmware_py.checks.j1939 import J1939
from firmware_py.checks.length import Length
from firmware_py.checks.lone_id import LoneId
from firmware_py.checks.plausibility import Plausibility
from firmware_py.checks.plausibility.former import Agreement, Jump, Range
from firmware_py.checks.rate import Rate
from firmware_py.checks.replay import Replay
from firmware_py.checks.rogue import Rogue
from firmware_py.checks.silence import Silence
from firmware_py.checks.slow import Slow
from firmware_py.checks.unknown_ids import UnknownIds

__all__ = ["CHECKS", "Check"]

CHECKS: dict[str, type[Check]] = {
    check.name: check
    for check in (
        Forest,
        Rate,
        Silence,
        Flood,
        UnknownIds,
        Length,
        Counter,
        Checksum,
        Plausibility,
        Blank,
        Freeze,
        Replay,
        Burst,
        Slow,
        Rogue,
        LoneId,
        Diagnostics,
        J1939,
        Jump,
        Range,
        Agreement,
    )
}
# Only format 1 bundles have these. Export takes their names for the check that has replaced them.
REPLACED = dict.fromkeys((Jump.name, Range.name, Agreement.name), Plausibility.name)
CURRENT = tuple(name for name in CHECKS if name not in REPLACED)
