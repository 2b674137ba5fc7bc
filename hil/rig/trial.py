"""One bench case: replay a capture, and judge what the gateway made of it."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import can
import numpy as np

from firmware_py.frames import US, format_id
from firmware_py.preprocess.timeline import SLEEP_US
from hil.monitor.collector import Collector
from hil.playback.player import Playback, play_all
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
    labelled: bool = True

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
            if finding.delay_s is None and finding.noticed_s is None:
                target = finding.attack.can_id
                where = "the bus" if target is None else format_id(target)
                kind = f"{finding.attack.kind} ".removeprefix("attack ")
                found.append(f"missed the {kind}attack on {where}")
        # A log without labels is taken to be benign: a bench needs a verdict. Its anomalies are
        # counted, and fail nothing.
        remedy = "the log has no labels, so it counts as benign; if it has an attack, label that"
        return (
            found
            + [
                f"false alert on {i.alert['can_id'] or 'the bus'}: {i.alert.get('evidence')}"
                for i in self.verdict.false_alerts
            ]
            + [remedy] * bool(self.verdict.false_alerts and not self.labelled)
        )


def run_trial(
    case: Case,
    bus: can.BusABC,
    collector: Collector | None,
    speed: float = 1.0,
    progress: Callable[[float], None] = lambda _: None,
) -> Trial:
    return run_buses({None: (case, bus)}, collector, speed, progress)


def run_buses(
    buses: Mapping[str | None, tuple[Case, can.BusABC]],
    collector: Collector | None,
    speed: float,
    progress: Callable[[float], None],
) -> Trial:
    """Returns once the buses have been quiet for BREAK_S, so the next trial may follow at once."""
    cases = [case for case, _ in buses.values()]
    parts, name = [(bus, case.frames) for case, bus in buses.values()], cases[0].name
    if collector is None:
        playback = play_all(parts, speed, progress)
        time.sleep(BREAK_S)
        return Trial(name, playback)
    before = collector.status_after(time.monotonic(), calm=True)
    playback = play_all(parts, speed, progress)
    after = collector.status_after(time.monotonic() + BREAK_S)
    start_s, end_s = min(c.span_s[0] for c in cases), max(c.span_s[1] for c in cases)
    attacks = list(dict.fromkeys(attack for case in cases for attack in case.attacks))
    events = [
        {**event, "t": start_s + (event["t"] - playback.start_s) * speed}
        for event in collector.take(playback.start_s)
    ]
    troubles = ["the gateway restarted"] * (after["run"] != before["run"])
    troubles += ["the gateway's bundle is for another vehicle"] * (after.get("fits") is False)
    verdict = judge(incidents(events, end_s), attacks, start_s, end_s)
    received = max(after["frames"] - before["frames"], 0)
    return Trial(name, playback, verdict, received, tuple(troubles), cases[0].labelled)
