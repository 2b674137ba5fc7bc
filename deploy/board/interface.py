"""Brings up each CAN interface: listen-only, unless the kit was built for a bench."""

from __future__ import annotations

import json
import mmap
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .files import write_atomically
from .system import ROOT, Failure, attempt, kernel_name, links_of, run, say

RECEIVE_BUFFER_BYTES = 8 << 20
APPEAR_S = 5
TRIES = 4
RESTART_MS = 100  # after bus-off
BITRATE_TOLERANCE = 0.005  # about what usual bit timings allow two nodes to differ by
LEAST_QUANTA_AFTER = 2  # an MCP2515 cannot sample closer to the end of a bit
SAMPLE_POINT_STEP = 0.001  # the kernel counts in these


def bring_up(target: Mapping[str, Any]) -> None:
    if target["driver"] != "socketcan":
        return
    limit = ROOT / "proc/sys/net/core/rmem_max"
    limit.write_text(str(max(int(limit.read_text()), RECEIVE_BUFFER_BYTES)))
    for address, value in target["pinmux"]:
        _write_register(address, value)
    for module in ("can_raw", *target["modules"]):
        attempt("modprobe", module)
    failures = []
    for link in links_of(target):  # one that fails does not keep another down
        try:
            _bring_up_one(link)
        except Failure as failure:
            failures.append(str(failure))
    if failures:
        raise Failure("; ".join(failures))


def _bring_up_one(target: Mapping[str, Any]) -> None:
    iface, give_up_s = target["iface"], time.monotonic() + APPEAR_S
    while not (name := kernel_name(target)):
        if time.monotonic() > give_up_s:
            say(f"{iface} is not there; it is brought up when it appears.")
            return
        time.sleep(0.1)
    for tries_left in reversed(range(TRIES)):  # a controller can be slow to answer after power-on
        try:
            link = _describe(name)
            # A second name, and no new one: a release that knows it as can0 still finds it.
            if iface not in (name, *link.get("altnames", ())):
                run("ip", "link", "property", "add", "dev", name, "altname", iface)
            if not _is_as_wanted(target, link):
                _configure(target, link)
            break
        except Failure:
            if not tries_left:
                raise
            time.sleep(1)


def _describe(name: str) -> Mapping[str, Any]:
    link: Mapping[str, Any] = json.loads(
        run("ip", "-json", "-details", "link", "show", "dev", name)
    )[0]
    return link


def _configure(target: Mapping[str, Any], link: Mapping[str, Any]) -> None:
    setter = ["ip", "link", "set", "dev", target["iface"]]
    options = ["bitrate", target["bitrate"], *_sample_point(target, "sample_point", "")]
    options += ["listen-only", "off" if target["bench"] else "on"]
    if target["data_bitrate"]:
        options += ["dbitrate", target["data_bitrate"]]
        options += [*_sample_point(target, "data_sample_point", "d"), "fd", "on"]
    elif "FD" in _controller(link).get("ctrlmode", []):
        options += ["fd", "off"]
    run(*setter, "down")
    try:
        run(*setter, "type", "can", *options)
    except Failure as error:  # it stays down, rather than come up able to acknowledge
        raise Failure(
            f"{target['iface']} refuses `{' '.join(map(str, options))}`: {error}"
        ) from error
    # Only now are the segments known, and from 6.3 on Linux refuses a jump that exceeds them.
    details, jumps = _controller(_describe(target["iface"])), list[object]()
    for phase, word in (("", "sjw"), ("data_", "dsjw")):
        if target[f"{phase}bitrate"] and (widest := _widest_jump(details, phase)):
            jumps += [word, widest]
    if jumps and not attempt(*setter, "type", "can", *options, *jumps):
        say(f"{target['iface']} refuses `{' '.join(map(str, jumps))}`, and keeps the kernel's.")
        run(*setter, "type", "can", *options)
    attempt(*setter, "type", "can", "restart-ms", RESTART_MS)  # some USB adapters cannot
    if not attempt(*setter, "type", "can", "berr-reporting", "on"):  # nor can an MCP2515
        write_atomically(_has_no_error_reports(link), b"")
    run(*setter, "up")


def _widest_jump(details: Mapping[str, Any], phase: str) -> int:
    """How far the controller may resynchronize, in quanta; 0 if it does not say.

    Before 6.3 Linux allows 1, which is an eightieth of a bit on a CAN FD controller at 500 kbit/s.
    """
    timing, limits = (details.get(f"{phase}bittiming{end}", {}) for end in ("", "_const"))
    most = limits.get("sjw", {}).get("max", 0)
    return int(min(most, timing.get("phase_seg1", 0), timing.get("phase_seg2", 0)))


def _sample_point(target: Mapping[str, Any], key: str, prefix: str) -> list[str]:
    """Older kits have no such key."""
    return [f"{prefix}sample-point", f"{target[key]:.3f}"] if target.get(key) else []


def _is_as_wanted(target: Mapping[str, Any], link: Mapping[str, Any]) -> bool:
    details = _controller(link)
    modes = details.get("ctrlmode", [])
    return bool(
        "UP" in link["flags"]
        and details.get("state") != "BUS-OFF"
        and ("LISTEN-ONLY" in modes) != target["bench"]
        and ("BERR-REPORTING" in modes or _has_no_error_reports(link).exists())
        and ("FD" in modes) == bool(target["data_bitrate"])
        and all(
            _has_timing(details.get(f"{phase}bittiming", {}), target, phase)
            and details[f"{phase}bittiming"].get("sjw", 0) >= _widest_jump(details, phase)
            for phase in ("", "data_")
            if target[f"{phase}bitrate"]
        )
    )


def _has_timing(timing: Mapping[str, Any], target: Mapping[str, Any], phase: str) -> bool:
    """The kernel takes the nearest bitrate, and the last sample point up to the one asked for."""
    bitrate = target[f"{phase}bitrate"]
    if abs(timing.get("bitrate", 0) - bitrate) > BITRATE_TOLERANCE * bitrate:
        return False
    quanta = 1 + sum(timing.get(part, 0) for part in ("prop_seg", "phase_seg1", "phase_seg2"))
    if quanta == 1:  # an adapter with a fixed list of bitrates shows no more
        return True
    usual = 0.75 if bitrate > 800_000 else 0.8 if bitrate > 500_000 else 0.875  # the kernel's
    wanted = target.get(f"{phase}sample_point") or usual
    early = wanted - (quanta - timing["phase_seg2"]) / quanta
    is_last_possible = early > 0 and timing["phase_seg2"] <= LEAST_QUANTA_AFTER
    return bool(-SAMPLE_POINT_STEP < early < 1 / quanta - SAMPLE_POINT_STEP or is_last_possible)


def _controller(link: Mapping[str, Any]) -> Mapping[str, Any]:
    details: Mapping[str, Any] = link.get("linkinfo", {}).get("info_data", {})
    return details


def _has_no_error_reports(link: Mapping[str, Any]) -> Path:
    """A mark for this boot, by the link's number, which another adapter does not get."""
    return ROOT / f"run/pird/no-berr-reporting-{link['ifindex']}"


def _write_register(address: int, value: int) -> None:
    """As `busybox devmem` does it, which a fresh system lacks: one aligned 32-bit store."""
    page, offset = divmod(address, mmap.PAGESIZE)
    memory = os.open(Path(ROOT, "dev/mem"), os.O_RDWR | os.O_SYNC)
    try:
        with (
            mmap.mmap(memory, mmap.PAGESIZE, offset=page * mmap.PAGESIZE) as mapped,
            memoryview(mapped) as raw,
            raw.cast("I") as words,
        ):
            words[offset // 4] = value
    finally:
        os.close(memory)
