"""Each file of a board's state folder is damaged in turn, and a gateway starts on it.

The gateways run in this process, on traffic from memory, with a real broker.
"""

import itertools
import json
import random
import shutil
import signal
import time
from dataclasses import replace

import pytest

from firmware_py.config.settings import Settings
from firmware_py.events import decode
from firmware_py.logs.journal import SKIPPED, read_journals
from firmware_py.logs.pulled import LAST_STATUS
from firmware_py.runtime import calendar, gateway, receiver, state_files, workshop
from firmware_py.sinks import forwarder
from firmware_py.sinks.mqtt import OUTBOX
from firmware_py.sinks.stdout import Stdout
from firmware_py.sources.base import Delivery, Source
from tests.damage import SECTOR, flipped, zeroed
from tests.servers import LOOPBACK, Broker, free_port
from tests.support import alerts, eventually, of_kind
from tests.traffic import during
from training.simulator import attack, drive

ATTACKED = attack(drive(2, 30), "inject", 13)[0]
BRIEF = ATTACKED[during(ATTACKED, 10, 13.6)]
CASES = 2  # sectors, and bits, of each file; the outbox's own test tries every sector


class Once(Source):
    """Delivers `BRIEF`, and then stops the gateway."""

    left = (Delivery(BRIEF),)

    def wait(self, timeout_s):
        pass

    def drain(self):
        left, self.left = self.left, ()
        if not left:
            signal.raise_signal(signal.SIGTERM)
        return list(left)

    def now_us(self):
        return int(BRIEF.t_us[-1])

    def close(self):
        pass


@pytest.fixture
def run(bundle, tmp_path, monkeypatch):
    quiet, lines = tmp_path / "quiet.toml", []
    quiet.write_text('[[suppress]]\ncan_id = 1\nwhy = "x"\nuntil = 2999-01-01\n')
    monkeypatch.setattr(Stdout, "_write", lambda _, line: lines.append(line))
    monkeypatch.setattr(gateway.memory, "prepare_to_load", lambda: None)  # spares this process
    monkeypatch.setattr(gateway.memory, "settle", lambda: None)
    monkeypatch.setattr(receiver, "POLL_INTERVAL_S", 0)
    monkeypatch.setattr(forwarder, "LOOP_S", 0.01)
    handlers = {n: signal.getsignal(n) for n in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)}

    def run(state, port):
        folders = {"journal": "journal", "captures": "captures", "record": "drives"}
        settings = Settings(bundle, state=state, mqtt=f"mqtt://{LOOPBACK}:{port}", suppress=quiet)
        lines.clear()
        gateway.Gateway(replace(settings, **{k: state / v for k, v in folders.items()}), Once).run()
        return list(map(decode, lines))

    yield run
    for number, handler in handlers.items():
        signal.signal(number, handler)


def damaged_copies(content, choose):
    sectors = [n for n in range(0, len(content), SECTOR) if any(content[n : n + SECTOR])]
    for start in choose.sample(sectors, min(CASES, len(sectors))):
        yield zeroed(content, start)
    for place in choose.sample([n for n, byte in enumerate(content) if byte], CASES):
        yield flipped(content, place, choose.randrange(8))


def test_it_starts_detects_delivers_and_says_what_it_lost(run, tmp_path, request):
    broker, sound, state = Broker(tmp_path).start(), tmp_path / "sound", tmp_path / "state"
    request.addfinalizer(broker.kill)
    sound.mkdir()
    earlier = run(sound, free_port())  # under an allowance, no track record would be kept
    workshop.grant(sound, 5)
    state_files.write_state(sound / calendar.TOLD, seconds=time.time())
    earlier += run(sound, free_port())
    waiting = {(event["run"], event["seq"]) for event in earlier if event["event"] != "status"}
    every = sorted(path.relative_to(sound) for path in sound.rglob("*") if path.is_file())
    files = {path.name.partition("-0")[0]: path for path in every}  # the latest of each kind
    assert sorted(files) == [
        *("date-kept.json", "date.json", "drive", "events", "frames", OUTBOX, LAST_STATUS),
        *("track", "workshop-used.json", "workshop.json"),
    ]
    choose, lost_in_all = random.Random(0), 0
    for name in files.values():
        for content in damaged_copies((sound / name).read_bytes(), choose):
            shutil.rmtree(state, ignore_errors=True)
            shutil.copytree(sound, state)
            (state / name).write_bytes(content)
            broker.messages.clear()
            events = run(state, broker.port)
            assert alerts(events) == [("0x0C0", "rate")], name
            own = events[0]["run"]
            eventually(lambda own=own: own in [r["run"] for r in broker.records("summary")])
            kinds = ("alert", "escalate", "clear", "notice", "summary")
            got = {(r["run"], r["seq"]) for r in itertools.chain(*map(broker.records, kinds))}
            assert (own, of_kind(events, "alert")[0]["seq"]) in got
            told = [e["detail"] for e in events if e.get("reason", "").endswith("_damaged")]
            lost = len(waiting - got)
            assert lost == events[-1].get("unsent", {}).get("mqtt", 0), name
            lost_in_all += lost
            if name.name == LAST_STATUS:  # each run writes it anew
                assert json.loads((state / name).read_text())["run"] == own
            elif name.suffix == ".json" or lost:
                assert [detail.split()[0] for detail in told] == [name.name]
            elif name.suffix == ".jsonl":  # a gateway never reads its journal, so a reader tells
                assert any(str(item).startswith(SKIPPED) for item in read_journals([state]))
    assert lost_in_all
