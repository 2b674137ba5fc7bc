"""A real gateway process under real-time traffic: start-up, CPU, losses, latency and memory."""

from __future__ import annotations

import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from firmware_py.bundle import load_bundle
from firmware_py.checks.integrity.length import WRONG_LENGTH
from firmware_py.config.settings import Settings
from firmware_py.frames import US, FrameBatch
from firmware_py.host.disk import scratch_folder
from hil.bench import process
from hil.bench.workload import Workload
from hil.monitor.collector import Collector
from hil.monitor.link import Link
from hil.rig import standin
from hil.rig.processes import python, running
from hil.rig.wire import Wire

WARM_UP_S = 3.0
SEND_EVERY_US = 1000
ATTACK_EVERY_US = 113_000  # out of step with the gateway's polling, and slow enough for the line
ATTACKED_PERIOD_US = 100_000
BURST_EVERY_US = 413_000  # so that each one meets a calm gateway
BURST_COPIES, BURST_GAP_US = 4, 1000


@dataclass(frozen=True)
class Live:
    ready_s: float
    cpu_share: float
    lost: int
    peak_mb: float
    latencies_s: list[float]


def measure(
    workload: Workload,
    seconds: float,
    idle: bool = False,
    attacks: bool = False,
    buses: int = 1,
    bursts: bool = False,
) -> Live:
    """Each of several `buses` carries the same traffic."""
    frames = workload.frames[workload.frames.t_us - workload.frames.t_us[0] < seconds * US]
    frames = _with_attacks(workload, frames) if attacks else frames
    frames = _with_bursts(workload, frames) if bursts else frames
    with ExitStack() as stack:
        uart, ports = stack.enter_context(closing(Wire())), _free_ports(buses)
        collector = Collector(Link(uart.ends[1], Settings.baud), lambda _: None)
        stack.callback(collector.close)
        flags: list[object] = ["--bundle", workload.bundle, "--port", ports[0]]
        if buses > 1:
            bundle = workload.for_buses(map(str, ports), stack.enter_context(scratch_folder()))
            flags = ["--bundle", bundle]
        flags += ["--serial", uart.ends[0], *["--no-merging"] * (attacks or bursts)]
        flags += ["--anomalies-as-alerts"] * attacks
        started_s = time.monotonic()
        pid = stack.enter_context(running(python("hil.rig.standin", *flags))).pid
        collector.status_after(started_s)
        ready_s = collector.heard[0].at_s - started_s
        marks = list(_idle(pid, seconds) if idle else send(frames, ports, pid))
        received = collector.status_after(time.monotonic() + 0.2)["frames"]
        skew_s = time.time() - time.monotonic()
        alerts = [(at_s, e) for at_s, e in collector.heard if e["event"] == "alert"]
        return Live(
            ready_s,
            (marks[1][1] - marks[0][1]) / (marks[1][0] - marks[0][0]),
            0 if idle else buses * int(frames.is_data.sum()) - received,
            process.memory_mb(pid),
            [at_s + skew_s - event["t"] for at_s, event in alerts],
        )


def _free_ports(count: int) -> list[int]:
    ports: set[int] = set()
    while len(ports) < count:
        ports.add(standin.free_port())
    return list(ports)


def _mark(pid: int) -> tuple[float, float]:
    return time.monotonic(), process.cpu_s(pid)


def _idle(pid: int, seconds: float) -> Iterator[tuple[float, float]]:
    yield _mark(pid)
    time.sleep(seconds)
    yield _mark(pid)


def send(frames: FrameBatch, ports: list[int], pid: int) -> Iterator[tuple[float, float]]:
    """Yields a mark after the warm-up, and one at the end."""
    plan = [
        ((int(batch.t_us[-1]) - int(frames.t_us[0])) / US, standin.datagrams(batch))
        for batch in frames.split_by_time(SEND_EVERY_US)
    ]
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        started_s, warm = time.monotonic(), False
        for due_s, datagrams in plan:
            time.sleep(max(0.0, started_s + due_s - time.monotonic()))
            for datagram, port in product(datagrams, ports):
                sock.sendto(datagram, (standin.LOOPBACK, port))
            if due_s >= min(WARM_UP_S, plan[-1][0] / 2) and not warm:
                warm = True
                yield _mark(pid)
    yield _mark(pid)


def _with_attacks(workload: Workload, frames: FrameBatch) -> FrameBatch:
    """A few frames of the wrong length on one ID after another: just enough for an alert each."""
    profile, edited = load_bundle(workload.bundle), frames[np.arange(len(frames))]
    fast = profile.ids["can_id"][profile.ids["period_us"] <= ATTACKED_PERIOD_US]
    targets = np.intersect1d(fast, profile.tables["length"]["can_id"])
    times_us = range(int(frames.t_us[0] + WARM_UP_S * US), int(frames.t_us[-1]), ATTACK_EVERY_US)
    for number, t_us in enumerate(times_us if len(targets) else ()):
        own = (frames.can_id == targets[number % len(targets)]) & (frames.t_us >= t_us)
        edited.length[own.nonzero()[0][: WRONG_LENGTH.repeats]] = 0
    return edited


def _with_bursts(workload: Workload, frames: FrameBatch) -> FrameBatch:
    """Forged copies just after a frame, which the next one contradicts: an alert with no onset."""
    targets, parts = load_bundle(workload.bundle).tables["burst"]["can_id"], [frames]
    times_us = range(int(frames.t_us[0] + WARM_UP_S * US), int(frames.t_us[-1]), BURST_EVERY_US)
    for number, t_us in enumerate(times_us if len(targets) else ()):
        own = (frames.can_id == targets[number % len(targets)]) & (frames.t_us >= t_us)
        copies = frames[own.nonzero()[0][:1].repeat(BURST_COPIES)]
        copies.data[:, 0] ^= 0xFF
        after_us = BURST_GAP_US * np.arange(1, len(copies) + 1)
        parts.append(replace(copies, t_us=copies.t_us + after_us))
    merged = FrameBatch.concatenate(parts)
    return merged[merged.t_us.argsort(kind="stable")]
