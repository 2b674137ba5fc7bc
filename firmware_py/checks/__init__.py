"""The checks, in a folder for each question that they ask. CHECKS is the only list of them."""

from firmware_py.checks.base import Check
from firmware_py.checks.integrity.checksum import Checksum
from firmware_py.checks.integrity.counter import Counter
from firmware_py.checks.integrity.length import Length
from firmware_py.checks.presence.lone_id import LoneId
from firmware_py.checks.presence.rogue import Rogue
from firmware_py.checks.presence.silence import Silence
from firmware_py.checks.presence.unknown_ids import UnknownIds
from firmware_py.checks.protocol.diagnostics import Diagnostics
from firmware_py.checks.protocol.j1939 import J1939
from firmware_py.checks.signals.blank import Blank
from firmware_py.checks.signals.freeze import Freeze
from firmware_py.checks.signals.plausibility import Plausibility
from firmware_py.checks.signals.plausibility.former import Agreement, Jump, Range
from firmware_py.checks.signals.replay import Replay
from firmware_py.checks.timing.burst import Burst
from firmware_py.checks.timing.clock import Clock
from firmware_py.checks.timing.flood import Flood
from firmware_py.checks.timing.forest import Forest
from firmware_py.checks.timing.rate import Rate
from firmware_py.checks.timing.slow import Slow

__all__ = ["CHECKS", "Check"]

# When several flag one frame, the earliest here gives the reason.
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
        Clock,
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
