"""Brings up the CAN interface: listen-only, unless the kit was built for a bench."""

from __future__ import annotations

import json
import mmap
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .system import ROOT, Failure, attempt, run, say

RECEIVE_BUFFER_BYTES = 8 << 20
APPEAR_S = 5
TRIES = 4
RESTART_MS = 100  # after bus-off


def bring_up(target: Mapping[str, Any]) -> None:
    if target["driver"] != "socketcan":
        return
    limit = ROOT / "proc/sys/net/core/rmem_max"
    limit.write_text(str(max(int(limit.read_text()), RECEIVE_BUFFER_BYTES)))
    for address, value in target["pinmux"]:
        _write_register(address, value)
    for module in ("can_raw", *target["modules"]):
        attempt("modprobe", module)
    iface, give_up_s = target["iface"], time.monotonic() + APPEAR_S
    while not (ROOT / "sys/class/net" / iface).exists():
        if time.monotonic() > give_up_s:
            say(f"{iface} is not there; it is brought up when it appears.")
            return
        time.sleep(0.1)
    for tries_left in reversed(range(TRIES)):  # a controller can be slow to answer after power-on
        try:
            if not _is_as_wanted(target):
                _configure(target)
            break
        except Failure:
            if not tries_left:
                raise
            time.sleep(1)


def _configure(target: Mapping[str, Any]) -> None:
    link = ["ip", "link", "set", "dev", target["iface"]]
    options = ["bitrate", target["bitrate"], "listen-only", "off" if target["bench"] else "on"]
    options += ["dbitrate", target["data_bitrate"], "fd", "on"] if target["data_bitrate"] else []
    run(*link, "down")
    try:
        run(*link, "type", "can", *options)
    except Failure as error:  # it stays down, rather than come up able to acknowledge
        raise Failure(
            f"{target['iface']} refuses `{' '.join(map(str, options))}`: {error}"
        ) from error
    attempt(*link, "type", "can", "restart-ms", RESTART_MS)  # some USB adapters cannot
    run(*link, "up")


def _is_as_wanted(target: Mapping[str, Any]) -> bool:
    (link,) = json.loads(run("ip", "-json", "-details", "link", "show", "dev", target["iface"]))
    details = link.get("linkinfo", {}).get("info_data", {})
    rates = [details.get(key, {}).get("bitrate") for key in ("bittiming", "data_bittiming")]
    return bool(
        "UP" in link["flags"]
        and details.get("state") != "BUS-OFF"
        and rates == [target["bitrate"], target["data_bitrate"]]
        and ("LISTEN-ONLY" in details.get("ctrlmode", [])) != target["bench"]
    )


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
