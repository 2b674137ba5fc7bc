"""What a switch of releases changes, and whether it leaves the vehicle less protected."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterable
from pathlib import Path

from .system import CURRENT, Failure, describe_links, say, target_of

FLAG = "--allow-weakening"
DIGEST_DIGITS = 8  # enough to tell two apart by eye
SHOWN = ("board", "hat", "iface", "bitrate", "data_bitrate", "sample_point", "data_sample_point")
SHOWN_SETTINGS = (
    *("serial", "baud", "journal", "vehicle", "mqtt", "syslog", "format", "metrics"),
    *("anomalies_as_alerts", "record", "record_mb", "mqtt_version"),
)


def review(release: Path, allow_weakening: bool) -> None:
    """Print how `release` differs from the current one. Refuse a weakening that was not allowed."""
    if not CURRENT.exists():
        return
    current = CURRENT.resolve()
    old, new = _summary(current), _summary(release)
    lines = [f"  {key}: {old[key]} -> {new[key]}" for key in old if old[key] != new[key]]
    say("\n".join([f"Changes from release {current.name}:", *(lines or ["  none"])]))
    if (weaker := " and ".join(_weakenings(current, release))) and not allow_weakening:
        raise Failure(f"release {release.name} would {weaker}; if you mean that, add {FLAG}")


def _weakenings(old: Path, new: Path) -> Iterable[str]:
    if _acknowledges(new) and not _acknowledges(old):
        yield "acknowledge frames in place of listening only"
    if setting(old, "bundle") and not setting(new, "bundle"):
        yield "drop the bundle, and detect nothing"
    if (trusted := _keys(old)) is not None:
        if (offered := _keys(new)) is None:
            yield "drop the trusted key"
        elif offered - trusted:
            yield "trust another key"


def _summary(release: Path) -> dict[str, str]:
    target, keys = target_of(release), _keys(release)
    runtime = sorted((release / "lib/firmware_py").rglob("*.py"))
    facts = {
        "bundle": "".join(_digest([p.read_bytes()]) for p in release.glob("bundle/manifest.json")),
        "suppression file": "".join(
            _digest([p.read_bytes()]) for p in release.glob("suppress.toml")
        ),
        "runtime": _digest(path.read_bytes() for path in runtime),
        "mode": "acknowledging" if _acknowledges(release) else "listen-only",
        "trusted key": ", ".join(_digest([key.encode()]) for key in sorted(keys or ())),
        **{key: target.get(key) for key in SHOWN},
        "buses": target.get("channels") and describe_links(target),
        **{key: setting(release, key) for key in SHOWN_SETTINGS},
    }
    return {key.replace("_", " "): str(value or "none") for key, value in facts.items()}


def _acknowledges(release: Path) -> bool:
    target = target_of(release)
    if target["driver"] == "socketcan":  # pird-can.service sets the mode, from this
        return bool(target["bench"])
    return setting(release, "bench") == "true" or setting(release, "listen_only") == "false"


def _keys(release: Path) -> set[str] | None:
    """None if any bundle is accepted. With a key file that has gone, none is."""
    if (name := setting(release, "trusted_key")) is None:
        return None
    path = release / name
    text = path.read_bytes().decode(errors="replace") if path.is_file() else ""
    return set(re.findall(r"^[ \t]*(?:ssh|ecdsa|sk)-\S+[ \t]+(\S+)", text, re.MULTILINE))


def setting(release: Path, key: str) -> str | None:
    """From the file that the gateway obeys, and a user may edit. Python 3.10 reads no TOML."""
    text = (release / "gateway.toml").read_bytes().decode(errors="replace")
    value = r"""(?:"([^"\n]*)"|'([^'\n]*)'|([\w.]+))"""
    found = re.search(rf"""^[^#\n]*?\b{key}["']?[ \t]*=[ \t]*{value}""", text, re.MULTILINE)
    return "".join(found.groups("")) if found else None


def _digest(parts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:DIGEST_DIGITS]
