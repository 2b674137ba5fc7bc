"""Why a gateway is silent: looks at its bundle, interface, traffic, port and service."""

from __future__ import annotations

import os
import subprocess
import time
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path

from firmware_py.bundle.suppressions import load_entries
from firmware_py.config.settings import Settings
from firmware_py.config.wiring import named_buses, wiring
from firmware_py.engine.buses import Bus, Buses
from firmware_py.errors import PirdError
from firmware_py.frames import ERROR, FrameBatch
from firmware_py.model.profile import Profile
from firmware_py.runtime.findings import (
    Finding,
    Heard,
    fault_counts,
    judge_bitrate,
    judge_errors,
    judge_link,
    judge_port,
)
from firmware_py.runtime.gateway import load_profiles
from firmware_py.runtime.receiver import CONTROLLER_PROBLEM, RX_OVERFLOW
from firmware_py.sinks.endpoint import Endpoint
from firmware_py.sources import link, open_source
from firmware_py.sources.base import NotSilent, Unavailable

LISTEN_S = 4.0
SERVICE = "pird-gateway.service"
SYSTEMCTL_TIMEOUT_S = 200  # a start may take the unit's TimeoutStartSec
PROC = Path("/proc")
PAUSED = "PIRD_SERVICE_PAUSED"  # set by a board's `pird doctor`, if that has stopped the service


def diagnose(settings: Settings) -> Iterator[Finding]:
    profiles: dict[Bus, Profile] = {}
    wired: dict[Bus, Settings] = {}
    try:
        profiles = load_profiles(settings)
        signed = ", signed by a trusted key" if settings.trusted_key else ""
        simulated = ", SIMULATED" * any(p.origin.get("simulated") for p in profiles.values())
        ids = sum(len(profile.ids) for profile in profiles.values())
        wired = wiring(settings, profiles)
        text = f"{ids} IDs, self-test passed{signed}{simulated}"
        yield Finding(True, "bundle", text if ids else "none yet, so the gateway only records")
    except (PirdError, OSError) as error:
        yield Finding(False, "bundle", str(error))
    if settings.suppress:
        try:
            entries = load_entries(settings.suppress, settings.trusted_key)
            yield Finding(True, "suppress", f"{len(entries)} entries")
        except (PirdError, OSError) as error:
            yield Finding(False, "suppress", str(error))
    for bus, own in wired.items() or named_buses(settings).items() or [(None, settings)]:
        for finding in _bus(own, bus, profiles):
            yield finding._replace(text=f"{bus}: {finding.text}") if bus else finding
    yield from _outputs(settings)
    if settings.serial:
        yield judge_port(Path(settings.serial), _consoles(Path(settings.serial)))
    if _systemctl("show", "--value", "-p", "LoadState", SERVICE) not in ("", "not-found"):
        state = "active" if os.environ.get(PAUSED) else _systemctl("is-active", SERVICE)
        advice = "" if state == "active" else f"; see `journalctl -u {SERVICE}`"
        yield Finding(state == "active", "service", state + advice)


def _outputs(settings: Settings) -> Iterator[Finding]:
    for name in ("mqtt", "syslog"):
        try:
            if url := getattr(settings, name):
                endpoint = Endpoint.of(name, url, settings)
                if endpoint.scheme != "udp":
                    endpoint.connect().close()
                verdict = "cannot be tried" if endpoint.scheme == "udp" else "takes a connection"
                yield Finding(True, name, f"{endpoint} {verdict}")
        except (PirdError, OSError) as error:
            yield Finding(False, name, str(error))


def _bus(settings: Settings, bus: Bus, profiles: Mapping[Bus, Profile]) -> Iterator[Finding]:
    socketcan = settings.driver == "socketcan"
    before = link.describe(settings.iface) if socketcan else None
    try:
        frames, not_silent = _listen(settings)
    except (Unavailable, PirdError) as error:
        if socketcan:
            yield from judge_link(settings, before)
        if isinstance(error, NotSilent):
            yield Finding(False, "silence", str(error))
        yield Finding(False, "traffic", f"cannot listen on {settings.iface}: {error}")
        return
    heard = _count(frames)
    if socketcan:
        after = link.describe(settings.iface)
        old, new = fault_counts(before), fault_counts(after)
        # Some controllers only count a fault, and send no error frame.
        errors = max(heard.errors, new.errors - old.errors)
        overflows = max(heard.overflows, new.overflows - old.overflows)
        heard = Heard(heard.frames, errors, overflows)
        yield from judge_link(settings, after, heard)
    else:
        yield judge_bitrate(settings.bitrate, heard)
        yield judge_errors(heard, heard)
    mode = "set to acknowledge frames, for a bench" if settings.acknowledges else "it only listens"
    yield Finding(not not_silent, "silence", not_silent or mode)
    text = f"{heard.frames} frames and {heard.errors} errors in {LISTEN_S:g} s"
    if heard.frames > heard.errors:
        yield Finding(True, "traffic", text)
        yield from [_fit(profiles, bus, frames)] if settings.bundle and bus in profiles else []
    else:
        quiet = "the ignition, the wires, the socket and the bitrate"
        cause = "the bitrate and the crystal" if heard.errors else quiet
        yield Finding(False, "traffic", f"{text}; check {cause}")


def _count(frames: FrameBatch) -> Heard:
    errors = frames[frames.can_id & ERROR != 0]
    overflows = (errors.can_id & CONTROLLER_PROBLEM != 0) & (errors.data[:, 1] & RX_OVERFLOW != 0)
    return Heard(int(frames.is_data.sum()), int((~overflows).sum()), int(overflows.sum()))


def _fit(profiles: Mapping[Bus, Profile], bus: Bus, frames: FrameBatch) -> Finding:
    buses = Buses(profiles)
    engine = buses.engines[bus]
    for event in buses.feed(bus, frames):
        if event.get("reason") == "buses_swapped":
            return Finding(False, "fit", event["detail"])
    verdicts = {
        True: "the bundle fits this bus",
        False: "the bundle is for another bus; check the connector, or train on this one",
        None: "too few trained IDs are awake to tell; switch the ignition on",
    }
    return Finding(bool(engine.fit.fits), "fit", verdicts[engine.fit.fits])


def _listen(settings: Settings) -> tuple[FrameBatch, str | None]:
    batches = []
    with _without_the_service(Path(settings.iface)), closing(open_source(settings)) as source:
        end_s = time.monotonic() + LISTEN_S
        while time.monotonic() < end_s:
            time.sleep(0.05)
            batches += [delivery.frames for delivery in source.drain()]
    return FrameBatch.concatenate(batches), source.not_silent


@contextmanager
def _without_the_service(device: Path) -> Iterator[None]:
    """Two readers of a serial adapter share its bytes, and the first to leave closes it."""
    pid = _systemctl("show", "--value", "-p", "MainPID", SERVICE) if device.is_absolute() else ""
    try:
        files = list((PROC / pid / "fd").iterdir()) if pid.isdigit() and int(pid) else []
    except PermissionError as error:
        raise PirdError(f"{SERVICE} may be using it; run the doctor with sudo") from error
    except FileNotFoundError:  # it has just ended
        files = []
    if device.resolve() not in map(Path.resolve, files):
        yield
        return
    _systemctl("stop", SERVICE)
    try:
        yield
    finally:
        _systemctl("start", SERVICE)


def _consoles(port: Path) -> str:
    listed, name = PROC / "consoles", port.resolve().name
    logins = (f"serial-getty@{alias}.service" for alias in (name, port.name))
    has_login = "active" in _systemctl("is-active", *logins).split()
    return (listed.read_bytes().decode() if listed.exists() else "") + f" {name}" * has_login


def _systemctl(*words: str) -> str:
    try:
        done = subprocess.run(
            ["systemctl", *words], capture_output=True, timeout=SYSTEMCTL_TIMEOUT_S
        )
    except (OSError, subprocess.TimeoutExpired):
        return ""
    return done.stdout.decode(errors="replace").strip()
