"""The pace of polling, on made-up clocks, and an adapter that is slow to open or to close."""

import threading
from types import SimpleNamespace

import pytest

from firmware_py.runtime import receiver
from firmware_py.sources.base import Delivery, Unavailable
from tests.support import eventually
from training.simulator import drive


@pytest.mark.parametrize(("cost_s", "interval_s"), [(0.004, 0.03), (0.01, 0.05), (0.06, 0.1)])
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
    polled.hurry()
    assert polled.due_s - clock.now_s == pytest.approx(min(5 * cost_s, 0.1), rel=0.01)
    assert settled_interval_s(0.001) == pytest.approx(receiver.POLL_INTERVAL_S)
    polled.hurry()
    assert polled.due_s - clock.now_s == pytest.approx(receiver.ONSET_INTERVAL_S)


def test_a_poll_waits_neither_for_an_adapter_to_close_nor_to_open(monkeypatch):
    """Either would wait for ever here."""
    monkeypatch.setattr(receiver, "RETRY_S", 0)
    closed, opened, calls = threading.Event(), threading.Event(), []

    def unplugged():
        raise Unavailable("it is gone")

    def open_source():
        if calls.append("open") or len(calls) > 1:
            opened.wait()
        return SimpleNamespace(
            wait=id, drain=unplugged, close=closed.wait, not_silent=None, unreadable=(0, b"")
        )

    said = []
    polled = receiver.Receiver("can0", open_source, lambda reason, _: said.append(reason))
    polled.connect()
    assert ([polled.poll(0.01) for _ in range(5)], calls) == ([[]] * 5, ["open"])
    closed.set()
    eventually(lambda: not polled.poll(0) and len(calls) == 2)
    assert polled.poll(0) == []
    opened.set()
    assert eventually(lambda: polled.poll(0))[0][1] == 0  # frames were lost meanwhile
    assert said == ["interface_down", "interface_up"]
