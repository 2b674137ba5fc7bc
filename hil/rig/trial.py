"""One bench case: replay a capture, and judge what the gateway made of it."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass

import can
import numpy as np

from firmware_py.frames import US, format_id
from firmware_py.preprocess.timeline import SLEEP_US
from hil.monitor.collector import Collector
from hil.playback.player import Playback, play
from training.data.truth import Verdict, incidents, judge
from training.evaluation.cases import Case

BREAK_S = SLEEP_US / US + 0.5  # the gateway takes it for a sleep, and starts afresh
MAX_SHARE_LOST = 0.001


@dataclass(frozen=True)
class Trial:
    name: str
    playback: Playback
    verdict: Verdict | None = None  # the rest needs the serial line
    received: int | None = None
    troubles: tuple[str, ...] = ()

    @property
    def late_ms(self) -> float:
        """At the 99th percentile."""
        return 1000 * float(np.quantile(self.playback.late_s, 0.99))

    @property
    def failures(self) -> list[str]:
        if self.verdict is None or self.received is None:
            return []
        sent, found = self.playback.data_frames, list(self.troubles)
        if not self.received:
            found.append("the gateway received nothing: check the wiring and both bitrates")
        elif abs(sent - self.received) > MAX_SHARE_LOST * sent:
            found.append(f"{sent} frames were sent and {self.received} received")
        for finding in self.verdict.findings:
            if finding.delay_s is None:
                target = finding.attack.can_id
                where = "the bus" if target is None else format_id(target)
                found.append(f"missed the {finding.attack.kind} attack on {where}")
        # A log without labels is taken to be benign: a bench needs a verdict.
        return found + [
            f"false alert on {i.alert['can_id'] or 'the bus'}: {i.alert.get('evidence')}"
            for i in self.verdict.false_alerts
        ]


def run_trial(
    case: Case,
    bus: can.BusABC,
    collector: Collector | None,
    speed: float = 1.0,
    progress: Callable[[float], None] = lambda _: None,
) -> Trial:
    """Returns once the bus has been quiet for BREAK_S, so the next trial may follow at once."""
    if collector is None:
        playback = play(bus, case.frames, speed, progress)
        time.sleep(BREAK_S)
        return Trial(case.name, playback)
    before = collector.status_after(time.monotonic(), calm=True)
    playback = play(bus, case.frames, speed, progress)
    after = collector.status_after(time.monotonic() + BREAK_S)
    start_s, end_s = case.span_s
    events = [
        {**event, "t": start_s + (event["t"] - playback.start_s) * speed}
        for event in collector.take(playback.start_s)
    ]
    troubles = ["the gateway restarted"] * (after["run"] != before["run"])
    troubles += ["the gateway's bundle is for another vehicle"] * (after.get("fits") is False)
    verdict = judge(incidents(events, end_s), case.attacks, start_s, end_s)
    received = max(after["frames"] - before["frames"], 0)
    return Trial(case.name, playback, verdict, received, tuple(troubles))
