"""Opens the service's sandbox as far as a release's outputs need, and no further."""

from __future__ import annotations

from pathlib import Path

from .changes import setting
from .files import write_atomically
from .switch import GATEWAY
from .system import ROOT

METRICS = "/run/pird-metrics/pird.prom"  # in memory, as it is written with every heartbeat

_NETWORK = "# For MQTT or syslog.\nRestrictAddressFamilies=AF_INET AF_INET6\nIPAddressDeny=\n"
_METRICS = "RuntimeDirectory=pird-metrics\n"
_KEEP = "# Its last heartbeat shows when the gateway stopped.\nRuntimeDirectoryPreserve=yes\n"


def fit_to_settings(release: Path) -> None:
    unit = release / "board" / GATEWAY
    text = unit.read_text().replace(_NETWORK, "").replace(_METRICS, "").replace(_KEEP, "")
    text += _NETWORK * bool(setting(release, "mqtt") or setting(release, "syslog"))
    text += (_METRICS + _KEEP) * (setting(release, "metrics") == METRICS)
    write_atomically(unit, text.encode())


def drop_stale_metrics(release: Path) -> None:
    """A file that nothing writes any more would pass for a stopped gateway."""
    if setting(release, "metrics") != METRICS:
        (ROOT / METRICS.lstrip("/")).unlink(missing_ok=True)
