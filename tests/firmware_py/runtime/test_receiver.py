"""The pace of polling, on made-up clocks."""

from types import SimpleNamespace

import pytest

from firmware_py.runtime import receiver
from firmware_py.sources.base import Delivery
from training.simulator import drive


@pytest.mark.parametrize(("cost_s", "interval_s"), [(0.004, 0.024), (0.015, 0.05), (0.06, 0.1)])
def test_costly_polls_are_spread_out_until_the_cost_falls(monkeypatch, cost_s, interval_s):
    clock = SimpleNamespace(now_s=0.0, cpu_s=0.0, monotonic_ns=lambda: 0)
    clock.monotonic, clock.thread_time = lambda: clock.now_s, lambda: clock.cpu_s
    clock.sleep = lambda seconds: setattr(clock, "now_s", clock.now_s + seconds)
    monkeypatch.setattr(receiver, "time", clock)
    some = [Delivery(drive(0, 1)[:50])]
    source = SimpleNamespace(wait=id, drain=lambda: some, not_silent=None, unreadable=(0, b""))
    polled = receiver.Receiver("can0", lambda: source, lambda *_: None)
    polled.connect()

    def settled_interval_s(cost_s):
        for _ in range(100):
            clock.now_s, clock.cpu_s = clock.now_s + cost_s, clock.cpu_s + cost_s
            polled.poll()
        return polled.due_s - clock.now_s

    assert settled_interval_s(cost_s) == pytest.approx(interval_s, rel=0.01)
    assert settled_interval_s(0.001) == pytest.approx(receiver.POLL_INTERVAL_S)
