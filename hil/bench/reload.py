"""What a real gateway's memory does when it is given one new bundle after another."""

from __future__ import annotations

import shutil
import signal
import time
from contextlib import ExitStack, closing
from typing import NamedTuple

from firmware_py.bundle import MANIFEST
from firmware_py.config.settings import Settings
from firmware_py.errors import PirdError
from firmware_py.frames import US
from firmware_py.host.disk import scratch_folder
from hil.bench import live, process
from hil.bench.workload import Workload
from hil.monitor.collector import Collector
from hil.monitor.link import Link
from hil.rig import standin
from hil.rig.processes import python, running
from hil.rig.wire import Wire

PATIENCE_S = 60.0


class Memory(NamedTuple):
    before_mb: float
    peak_mb: float
    after_mb: float


def measure(workload: Workload, reloads: int) -> Memory:
    """Traffic flows throughout, and for long enough between reloads that every check has begun."""
    elapsed_us = workload.frames.t_us - workload.frames.t_us[0]
    frames = workload.frames[elapsed_us < live.WARM_UP_S * US]
    with ExitStack() as stack:
        bundle = shutil.copytree(workload.bundle, stack.enter_context(scratch_folder()) / "bundle")
        uart, port = stack.enter_context(closing(Wire())), standin.free_port()
        collector = Collector(Link(uart.ends[1], Settings.baud), lambda _: None)
        stack.callback(collector.close)
        flags = ["--bundle", bundle, "--port", port, "--serial", uart.ends[0]]
        started_s = time.monotonic()
        gateway = stack.enter_context(running(python("hil.rig.standin", *flags)))
        collector.status_after(started_s)
        list(live.send(frames, [port], gateway.pid))
        before_mb = process.memory_mb(gateway.pid, "VmRSS")
        for count in range(1, reloads + 1):
            with (bundle / MANIFEST).open("ab") as manifest:
                manifest.write(b"\n")  # which makes it another bundle
            gateway.send_signal(signal.SIGHUP)
            list(live.send(frames, [port], gateway.pid))
            give_up_s = time.monotonic() + PATIENCE_S
            while sum(e.get("reason") == "bundle_loaded" for _, e in collector.heard) < count:
                if time.monotonic() > give_up_s:
                    raise PirdError("the gateway did not load the bundle again; check it")
                collector.status_after(time.monotonic())
        return Memory(before_mb, *(process.memory_mb(gateway.pid, f) for f in ("VmHWM", "VmRSS")))
