"""The gateway's engines and sinks on the frames' own clock, so that minutes take a second."""

import time
from types import SimpleNamespace

from firmware_py.config.settings import Settings
from firmware_py.engine.buses import Buses
from firmware_py.frames import US
from firmware_py.logs.journal import read_journals
from firmware_py.runtime import reporter
from firmware_py.sinks import captures, drives, stdout, track
from tests.support import raised


def on_their_clock(monkeypatch):
    """Returns the clock, whose `now_s` the test sets."""
    clock = SimpleNamespace(now_s=0.0)
    for module in (captures, drives, track):
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: clock.now_s))
    for sink in (captures.Captures, drives.Drives, track.Track):
        monkeypatch.setattr(sink, "capacity", 10**6)
    monkeypatch.setattr(stdout.Stdout, "put", lambda *_: None)
    monkeypatch.setattr(reporter, "FLUSH_S", 60)
    monkeypatch.setattr("os.fsync", lambda _: None)
    return clock


def replay(monkeypatch, folder, profile, frames, **settings):
    """One run, which keeps its files as `pull` would bring them. Returns the incidents told."""
    clock, buses = on_their_clock(monkeypatch), Buses({None: profile})
    kept = Settings(folder, journal=folder / "journal", captures=folder / "captures", **settings)
    outputs = reporter.Reporter(kept, profile.digest)
    outputs.follow(buses.engines)
    for batch in frames.split_by_time(US // 2):
        clock.now_s = int(batch.t_us[-1]) / US
        outputs.see(batch, "can0")
        outputs.send(buses.feed(None, batch))
        outputs.update(0)
    outputs.send(buses.finish())
    outputs.close()
    journal = read_journals([folder]) if any(folder.glob("journal/*.jsonl")) else ()
    return raised([item for item in journal if not isinstance(item, str)])


def finish(sink):
    sink.close(time.monotonic() + 60)
