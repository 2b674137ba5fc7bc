"""Everything that the benchmark measures, in order."""

from __future__ import annotations

import importlib.util
import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from firmware_py.frames import US
from firmware_py.logs import load_log
from firmware_py.logs.candump import format_lines
from hil.bench import costly, fleet, live, reload, soak, throughput, workload
from hil.bench.figure import Figure
from hil.bench.live import WARM_UP_S
from hil.bench.process import cost_of
from hil.bench.workload import Workload
from hil.rig.processes import python
from training.data import road
from training.evaluation.cases import load_case

logger = logging.getLogger(__name__)

ROAD_RATE, SATURATED_RATE = 2400, 9000
PER_CPU_S = "frames per CPU s"


@dataclass(frozen=True)
class Size:
    scan_frames: int
    live_s: float
    soak_frames: int
    baseline: bool
    export_frames: tuple[int, ...] = ()
    records: int = 1_000_000


SIZES = {
    "quick": Size(100_000, 5, 200_000, baseline=False, records=50_000),
    "usual": Size(2_000_000, 20, 3_000_000, baseline=True),
    "full": Size(2_000_000, 30, 50_000_000, baseline=True, export_frames=(5_000_000, 25_000_000)),
}


@dataclass(frozen=True)
class Method:
    """A kind of bundle, and its targets against the floor."""

    label: str
    scan: float
    engine: float


DEFAULT, PAPER = Method("", scan=1.0, engine=0.5), Method(", --paper", scan=0.45, engine=0.25)


def figures(
    size: Size, scratch: Path, road_dir: Path | None, own: Workload | None
) -> Iterator[Figure]:
    can_train = importlib.util.find_spec("skl2onnx") is not None
    simulated = workload.simulated(scratch / "simulated")
    chosen, paper = own or simulated, None
    if road_dir and can_train and not own:
        logger.info("Traffic: ROAD. Training on what precedes each injection.")
        benign = _before_attacks(road_dir, scratch / "benign")
        flags = ["--benign", scratch / "benign", "--out"]
        cost = cost_of(python("export", *flags, scratch / "road"))
        yield Figure("export, ROAD before its attacks", cost.wall_s, "s", at_most=20)
        chosen = Workload(scratch / "road", load_log(max(benign, key=lambda p: p.stat().st_size)))
        cost_of(python("export", *flags, scratch / "paper", "--paper"))
        paper = Workload(scratch / "paper", chosen.frames)
    elif not own:
        logger.info("Traffic: copies of the simulated vehicle.")
    usual = chosen.at_rate(ROAD_RATE, scratch / "usual")
    floor = throughput.floor_rate(simulated.bundle)
    yield Figure("floor: bare onnxruntime", floor, "windows per CPU s")
    log = usual.write_log(scratch / "long.log", size.scan_frames)
    baseline = _baseline(usual) if size.baseline and can_train else None
    if baseline:
        yield Figure("plain baseline, 20 ms batches", baseline, PER_CPU_S)
    for method, subject in ((DEFAULT, usual), (PAPER, paper)):
        if subject:
            yield from _offline(method, subject, log, size, floor, baseline)
    yield from _live(usual, chosen.at_rate(SATURATED_RATE, scratch / "saturated"), size)
    logger.info("Soaking.")
    growth = soak.growth_mb(usual, size.soak_frames, scratch)
    yield Figure(f"memory growth over {size.soak_frames:,} frames", growth, "MB", at_most=2)
    taking_s, table_s = fleet.measure(size.records)
    yield Figure(f"monitor: {size.records:,} records of {fleet.VEHICLES:,} vehicles", taking_s, "s")
    yield Figure("  one table of them", table_s, "s", at_most=1)
    for frames in size.export_frames if can_train else ():
        yield from _large_export(usual, frames, scratch / f"export-{frames}")


def _before_attacks(road_dir: Path, folder: Path) -> list[Path]:
    folder.mkdir()
    for capture in road.attack_captures(road_dir):
        if not capture.edited:
            benign = load_case(capture.path).before_attacks
            (folder / f"{capture.name}.log").write_bytes(format_lines(benign))
    return sorted(folder.iterdir())


def _baseline(subject: Workload) -> float:
    from hil.bench.baseline import baseline_rate

    logger.info("Converting the stock graph for the baseline, which takes about a minute.")
    return baseline_rate(subject.frames)


def _offline(
    method: Method, subject: Workload, log: Path, size: Size, floor: float, baseline: float | None
) -> Iterator[Figure]:
    cost, engine = throughput.scan_cost(subject.bundle, log), throughput.engine_rate(subject)
    label, scan = method.label, size.scan_frames / cost.cpu_s
    yield Figure(f"scan of {size.scan_frames:,} frames{label}", scan, PER_CPU_S)
    yield Figure("  against the floor", scan / floor, "times", at_least=method.scan)
    yield Figure("  peak memory", cost.peak_mb, "MB", at_most=100)
    yield Figure(f"engine, 20 ms batches{label}", engine, PER_CPU_S)
    yield Figure("  against the floor", engine / floor, "times", at_least=method.engine)
    if baseline:
        yield Figure("  against the baseline", engine / baseline, "times", at_least=8)
    if method is DEFAULT:
        at_once = throughput.engine_rate(subject, at_once=True)
        yield Figure("  with every batch examined at once", at_once, PER_CPU_S)


def _live(usual: Workload, saturated: Workload, size: Size) -> Iterator[Figure]:
    logger.info("Running live. A loopback UDP socket stands in for CAN, and a pty for the UART.")
    idle = live.measure(usual, size.live_s / 2, idle=True)
    yield Figure("ready after", idle.ready_s, "s", at_most=1.5)
    yield Figure("idle bus", 100 * idle.cpu_share, "% of a core", at_most=1)
    for subject, most in ((usual, 4), (saturated, 7)):
        yield from _load(f"{subject.rate:,.0f} frames/s", live.measure(subject, size.live_s), most)
    run = live.measure(saturated, size.live_s, attacks=True)
    yield from _load(f"saturated, {US / live.ATTACK_EVERY_US:.0f} alerts a second", run, 10)
    yield from _latency("of those alerts", run, 20)
    yield from _latency("sudden bursts", live.measure(usual, size.live_s, bursts=True), None)
    for kind in costly.KINDS if size.live_s > WARM_UP_S * 2 else ():
        frames = costly.attacked(saturated.frames, kind)
        run = live.measure(Workload(saturated.bundle, frames), size.live_s / 2)
        yield from _load(f"saturated, {kind}", run, 25)
    run = live.measure(saturated, size.live_s, buses=4)
    yield from _load("four saturated buses", run, 25, 150)
    reloads = max(round(size.live_s / WARM_UP_S) - 1, 1)
    before_mb, peak_mb, after_mb = reload.measure(usual, reloads)
    yield Figure(f"{reloads} reload(s): peak memory", peak_mb, "MB", at_most=100)
    yield Figure("  more afterwards than before", after_mb - before_mb, "MB", at_most=5)


def _latency(alerts: str, run: live.Live, most_ms: float | None) -> Iterator[Figure]:
    if run.latencies_s:
        name = f"frame to serial, 99% of {len(run.latencies_s)} {alerts}"
        yield Figure(name, 1000 * float(np.quantile(run.latencies_s, 0.99)), "ms", at_most=most_ms)
        yield Figure("  median", 1000 * float(np.median(run.latencies_s)), "ms")


def _load(name: str, run: live.Live, most_percent: float, most_mb: float = 100) -> Iterator[Figure]:
    yield Figure(name, 100 * run.cpu_share, "% of a core", at_most=most_percent)
    yield Figure("  lost", run.lost, "frames", at_most=0)
    yield Figure("  peak memory", run.peak_mb, "MB", at_most=most_mb)


def _large_export(subject: Workload, frames: int, folder: Path) -> Iterator[Figure]:
    logger.info("Exporting from %d frames.", frames)
    folder.mkdir()
    for day in range(10):  # export would leave out plain copies
        subject.write_log(folder / f"{day}.log", frames // 10, day * 86_400 * US)
    cost = cost_of(python("export", "--benign", folder, "--out", folder / "bundle"))
    yield Figure(f"export of {frames:,} frames", cost.wall_s, "s")
    yield Figure("  peak memory, workers included", cost.peak_mb, "MB", at_most=2000)
