"""The doctor's verdicts on what it has measured. Each names the likely cause of a failure."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from firmware_py.config.settings import Settings
from firmware_py.sources.link import Link, controller, is_listen_only

BITRATE_TOLERANCE = 0.01  # a controller's divider rounds by less
MAX_FAULT_SHARE = 0.001  # of the frames; a sound bus has almost no errors
FEW_FAULTS = 10  # plugging in a connector causes as many
MANY_FAULTS = 10_000  # too many, however long the link has been up
MAX_ERROR_SHARE = 0.5  # at a wrong bitrate, few frames decode if any
TTYS = Path("/sys/class/tty")


class Finding(NamedTuple):
    ok: bool
    topic: str
    text: str


class Heard(NamedTuple):
    """While the doctor listened."""

    frames: int = 0
    errors: int = 0
    overflows: int = 0


def fault_counts(link: Link | None) -> Heard:
    """The link's own counters."""
    counts = (link or {}).get("stats64", {}).get("rx", {})
    overflows = max(counts.get("over_errors", 0), counts.get("fifo_errors", 0))
    # Drivers count an overflow as an error too.
    return Heard(counts.get("packets", 0), max(counts.get("errors", 0) - overflows, 0), overflows)


def judge_link(
    settings: Settings, link: Link | None, heard: Heard | None = None
) -> Iterator[Finding]:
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
    mode = "listen-only" if is_listen_only(link) else "acknowledging"
    yield Finding(True, "interface", f"{settings.iface} is up, {mode}")
    if bitrate := controller(link).get("bittiming", {}).get("bitrate"):
        if abs(bitrate - (settings.bitrate or bitrate)) > BITRATE_TOLERANCE * bitrate:
            text = f"{bitrate} bit/s, where the settings say {settings.bitrate}"
            yield Finding(False, "bitrate", text)
        elif heard is not None:
            yield judge_bitrate(bitrate, heard)
    state = controller(link).get("state", "ERROR-ACTIVE")  # CAN's name for the healthy state
    yield judge_errors(heard or Heard(), fault_counts(link), state)


def judge_bitrate(bitrate: int | None, heard: Heard) -> Finding:
    """Only frames that decode prove it: a controller with the wrong crystal reports the setting."""
    rate = f"{bitrate} bit/s" if bitrate else "the adapter's bitrate"
    if heard.errors < MAX_ERROR_SHARE * heard.frames:
        return Finding(True, "bitrate", f"frames decode at {rate}")
    if heard.errors:
        text = f"{heard.errors} errors and {heard.frames} frames at {rate}"
        return Finding(False, "bitrate", f"{text}; check the bitrate and the crystal")
    text = f"no frame decodes at {rate}; if the bus is awake, check the bitrate and the crystal"
    return Finding(False, "bitrate", text)


def judge_errors(heard: Heard, total: Heard, state: str = "ERROR-ACTIVE") -> Finding:
    """`total` is since the link appeared, and so includes what was `heard`."""
    text = (
        f"{total.errors} errors and {total.overflows} overflows in {total.frames} frames so far, "
        f"{heard.errors} and {heard.overflows} of them just now"
    )
    advice = []
    if state != "ERROR-ACTIVE":
        advice.append(f"the controller is {state}")
    if advice or any(_too_many(counts.errors, counts.frames) for counts in (heard, total)):
        advice.append("check the bitrate, the sample points, the crystal and the termination")
    if any(_too_many(counts.overflows, counts.frames) for counts in (heard, total)):
        advice.append("the controller loses frames: lighten the board's load, or use another")
    return Finding(not advice, "errors", "; ".join([text, *advice]))


def judge_port(port: Path, consoles: str) -> Finding:
    """`consoles` is the text of /proc/consoles, and the names of ports that have a login."""
    if not port.exists():
        return Finding(False, "port", f"{port} does not exist; check the cable, or enable the UART")
    kind = TTYS / port.resolve().name / "type"
    if kind.exists() and kind.read_bytes().strip() == b"0":  # Linux makes spare ttyS nodes
        return Finding(False, "port", f"{port} has no UART behind it; enable the UART")
    if port.resolve().name in consoles.split():
        remedy = "remove it from the kernel's command line, and mask its serial-getty service"
        return Finding(False, "port", f"{port} is a console; {remedy}")
    if not os.access(port, os.W_OK):
        return Finding(
            False, "port", f"{port} is not writable; join the dialout group, or use sudo"
        )
    return Finding(True, "port", f"{port} is writable, and no console")


def _too_many(faults: int, frames: int) -> bool:
    return faults > min(max(FEW_FAULTS, MAX_FAULT_SHARE * frames), MANY_FAULTS)
