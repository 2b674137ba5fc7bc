"""How long `monitor --table` takes over a large fleet's records."""

from __future__ import annotations

import random
import time
from collections.abc import Iterator
from typing import NamedTuple

from firmware_py.events import Event
from firmware_py.sinks.records import Record
from hil.monitor import overview
from hil.monitor.fleet import DAY_S, Fleet
from hil.monitor.records import Repeats, unwrap

VEHICLES, BUNDLES, IDS = 1000, 10, 200
EVIDENCE = "byte 2 leapt to 210 and stayed, expected within 12 of 31; a state that training lacked"
AT_ONCE = 20_000  # records that are made, and then timed


class Cost(NamedTuple):
    taking_s: float  # of CPU time, from the records' bytes
    table_s: float


def measure(count: int) -> Cost:
    fleet, repeats, now_s, taking_s = Fleet(), Repeats(), time.time(), 0.0
    made = _payloads(count, now_s)
    while payloads := [payload for _, payload in zip(range(AT_ONCE), made, strict=False)]:
        began_s = time.process_time()
        for event in filter(None, map(unwrap, payloads)):
            if not repeats.is_repeat(event):
                fleet.take(event, now_s, live=True)
        taking_s += time.process_time() - began_s
    began_s = time.process_time()
    overview.lines(fleet.snapshot(now_s), colour=True)
    return Cost(taking_s, time.process_time() - began_s)


def _payloads(count: int, now_s: float) -> Iterator[bytes]:
    """A day's. One in four opens an incident, nearly always an anomaly, and another closes it."""
    rng = random.Random(0)
    for number in range(count):
        (seq, vehicle), t_s = divmod(number, VEHICLES), now_s - DAY_S * (1 - number / count)
        event: Event = {"event": "status", "t": t_s, "open": [], "fits": True, "bus": "up"}
        if seq % 4 < 2:
            kind = "clear" if seq % 4 else "anomaly" if rng.random() < 0.99 else "alert"
            event = {"event": kind, "t": t_s, "incident": seq // 4, "reason": "plausibility"}
            event |= {"can_id": f"0x{rng.randrange(IDS):03X}", "evidence": EVIDENCE}
        record = Record(event, f"van-{vehicle}", f"{vehicle % BUNDLES:012x}", "run", seq, t_s)
        yield record.encode("json")
