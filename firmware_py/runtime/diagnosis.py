"""Why a gateway is silent: findings on the bundle, interface, traffic, port and service."""

from __future__ import annotations

import json
import os
import subprocess
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from firmware_py.config.settings import Settings
from firmware_py.engine import Engine
from firmware_py.errors import PirdError
from firmware_py.frames import ERROR, FrameBatch
from firmware_py.model.profile import Profile
from firmware_py.runtime.gateway import load_profile
from firmware_py.sources import open_source
from firmware_py.sources.base import Unavailable

LISTEN_S = 4.0
SERVICE = "pird-gateway.service"


class Finding(NamedTuple):
    ok: bool
    topic: str
    text: str


def diagnose(settings: Settings) -> Iterator[Finding]:
    profile = None
    try:
        profile = load_profile(settings)
        signed = ", signed by a trusted key" if settings.trusted_key else ""
        simulated = ", SIMULATED" if profile.origin.get("simulated") else ""
        yield Finding(
            True, "bundle", f"{len(profile.ids)} IDs, self-test passed{signed}{simulated}"
        )
    except (PirdError, OSError) as error:
        yield Finding(False, "bundle", str(error))
    if settings.driver == "socketcan":
        links = _output(
            "ip", "-json", "-details", "-statistics", "link", "show", "dev", settings.iface
        )
        yield from judge_link(settings, json.loads(links)[0] if links.startswith("[{") else None)
    yield from _traffic(settings, profile)
    if settings.serial:
        yield judge_port(Path(settings.serial), _text(Path("/proc/consoles")))
    if _output("systemctl", "show", "--value", "-p", "LoadState", SERVICE) == "loaded":
        state = _output("systemctl", "is-active", SERVICE)
        advice = "" if state == "active" else f"; see `journalctl -u {SERVICE}`"
        yield Finding(state == "active", "service", state + advice)


def judge_link(settings: Settings, link: Mapping[str, Any] | None) -> Iterator[Finding]:
    """`link` is what `ip -json -details -statistics link show` says of the interface."""
    if link is None:
        advice = (
            "check the adapter, or the overlay in config.txt and `dmesg | grep -i -e can -e spi`"
        )
        yield Finding(False, "interface", f"{settings.iface} does not exist; {advice}")
        return
    if "UP" not in link.get("flags", []):
        yield Finding(False, "interface", f"{settings.iface} is down; see `journalctl -u pird-can`")
        return
    details = link.get("linkinfo", {}).get("info_data", {})
    mode = "listen-only" if "LISTEN-ONLY" in details.get("ctrlmode", []) else "acknowledging"
    yield Finding(True, "interface", f"{settings.iface} is up, {mode}")
    if bitrate := details.get("bittiming", {}).get("bitrate"):
        agrees = abs(bitrate - (settings.bitrate or bitrate)) <= bitrate / 100
        advice = "" if agrees else f", where the settings say {settings.bitrate}"
        yield Finding(agrees, "bitrate", f"{bitrate} bit/s{advice}")
    received = link.get("stats64", {}).get("rx", {})
    state = details.get("state", "ERROR-ACTIVE")  # CAN's name for the healthy state
    counts = (
        f"{received.get('errors', 0)} receive errors, {received.get('over_errors', 0)} overflows"
    )
    healthy = state == "ERROR-ACTIVE"
    advice = "" if healthy else f"; {state}: check the bitrate, the crystal and the termination"
    yield Finding(healthy, "errors", counts + advice)


def judge_port(port: Path, consoles: str) -> Finding:
    """`consoles` is the text of /proc/consoles."""
    if not port.exists():
        return Finding(False, "port", f"{port} does not exist; check the cable, or enable the UART")
    if port.resolve().name in consoles.split():
        return Finding(
            False, "port", f"{port} is a console; remove it from the kernel's command line"
        )
    if not os.access(port, os.W_OK):
        return Finding(
            False, "port", f"{port} is not writable; join the dialout group, or use sudo"
        )
    return Finding(True, "port", f"{port} is writable, and no console")


def _traffic(settings: Settings, profile: Profile | None) -> Iterator[Finding]:
    try:
        frames = _listen(settings)
    except (Unavailable, PirdError) as error:
        yield Finding(False, "traffic", f"cannot listen on {settings.iface}: {error}")
        return
    count, errors = int(frames.is_data.sum()), int((frames.can_id & ERROR != 0).sum())
    text = f"{count} frames and {errors} error frames in {LISTEN_S:g} s"
    if count <= errors:
        cause = (
            "the bitrate and the crystal" if errors else "the ignition, the wires and the bitrate"
        )
        yield Finding(False, "traffic", f"{text}; check {cause}")
        return
    yield Finding(True, "traffic", text)
    if profile:
        engine = Engine(profile)
        engine.feed(frames)
        verdicts = {
            True: "the bundle fits this bus",
            False: "the bundle is for another bus; check the connector, or train on this one",
            None: "too few trained IDs are awake to tell; switch the ignition on",
        }
        yield Finding(bool(engine.fit.fits), "fit", verdicts[engine.fit.fits])


def _listen(settings: Settings) -> FrameBatch:
    source, batches = open_source(settings), []
    try:
        end_s = time.monotonic() + LISTEN_S
        while time.monotonic() < end_s:
            time.sleep(0.05)
            batches += [delivery.frames for delivery in source.drain()]
    finally:
        source.close()
    return FrameBatch.concatenate(batches)


def _output(*command: str) -> str:
    try:
        return subprocess.run(command, capture_output=True, text=True, timeout=30).stdout.strip()
    except (OSError, subprocess.TimeoutExpired):
        return ""


def _text(path: Path) -> str:
    return path.read_text() if path.exists() else ""
