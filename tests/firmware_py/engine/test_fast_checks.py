"""Routine batches may wait, but no urgent alert. No traffic makes the decoders work unbounded."""

import numpy as np
import pytest

from firmware_py.engine import Engine
from firmware_py.engine.pipeline import GATHER_US
from firmware_py.frames import FrameBatch
from firmware_py.preprocess.router import Router
from firmware_py.preprocess.sessions import MAX_MESSAGES
from hil.bench import costly
from tests.support import raised, scan
from tests.traffic import added, during, edited
from training.simulator import ATTACKS, attack, drive
from training.simulator.vehicle import CLUSTER, ENGINE

CALM = drive(2, 16)
ATTACKED = {kind: attack(CALM, kind, 7.05)[0] for kind in ATTACKS}
ATTACKED["checksum"] = edited(
    CALM, during(CALM, 7.05, 8, ENGINE), lambda data: np.invert(data[:, 7], data[:, 7])
)
ATTACKED["length"] = CALM[np.arange(len(CALM))]
ATTACKED["length"].length[during(CALM, 7.05, 9, ENGINE).nonzero()[0][::15]] = 0
ATTACKED["rare lengths"] = CALM[np.arange(len(CALM))]
for start_s in (5, 8.01, 11.02):
    ATTACKED["rare lengths"].length[during(CALM, start_s, 12, ENGINE).argmax()] = 0
ATTACKED["burst"] = added(CALM, 7.051 + 0.001 * np.arange(4), ENGINE, b"\x7f" * 8)
ATTACKED["burst and a stranger"] = added(
    added(CALM, 7.06 + 0.001 * np.arange(4), CLUSTER, b"\x7f" * 6), [7.0615], 0x666
)


# For these attacks. All other rules take half a second or more, and may be told GATHER_US later.
AT_ONCE = {"rate", "burst", "flood", "unknown_ids", "length", "checksum", "diagnostics", "j1939"}


@pytest.mark.parametrize("poll_us", [12_000, 30_000])
@pytest.mark.parametrize("kind", ATTACKED)
def test_an_urgent_alert_comes_with_the_batch_that_decides_it(profile, kind, poll_us):
    engine, events = Engine(profile), []
    for batch in ATTACKED[kind].split_by_time(poll_us):
        for event in engine.offer(batch):
            urgent = event["event"] in ("alert", "anomaly") and event["reason"] in AT_ONCE
            assert batch.t_us[0] - round(event["t"] * 1e6) <= GATHER_US * (not urgent), event
            events.append(event)
    assert raised(events)
    assert [*events, *engine.finish(), engine.summary()] == scan(profile, ATTACKED[kind])


@pytest.mark.parametrize("kind", ["inject", "fuzz", "checksum"])
def test_an_onset_is_known_before_its_alert(profile, kind):
    engine = Engine(profile)
    for batch in ATTACKED[kind].split_by_time(5000):
        expected = batch.t_us[-1] < engine.onset_until_us
        if raised(engine.offer(batch)):
            break
    assert expected


def test_a_new_id_that_stays_is_no_onset_for_long(profile):
    engine, frames = Engine(profile), added(CALM, np.arange(5, 16, 0.1), 0x555)
    list(engine.scan(frames.split_by_time(30_000)))
    assert 6 < (engine.onset_until_us - frames.t_us[0]) / 1e6 < 7


def test_routine_batches_are_examined_together_and_counted_at_once(profile, monkeypatch):
    sizes, examine = [], Router.__call__
    monkeypatch.setattr(
        Router, "__call__", lambda s, f, b: sizes.append(len(f)) or examine(s, f, b)
    )
    engine, batches = Engine(profile), list(CALM.split_by_time(20_000))
    for batch in batches:
        engine.offer(batch)
    assert engine.counts.frames == len(CALM)
    assert len(sizes) < len(batches) / 10
    engine.tick(int(CALM.t_us[-1]))
    assert sum(sizes) == len(CALM)


@pytest.mark.parametrize("kind", ["open sessions", "diagnostic requests"])
def test_a_storm_of_messages_is_an_incident_and_is_decoded_only_in_part(profile, kind):
    frames = added(CALM[during(CALM, 0, 3.5)], np.arange(3.5, 6.5, 1 / 4000), ENGINE)
    frames = costly.attacked(frames, kind)
    events = scan(profile, frames)
    assert any("is not decoded" in event.get("evidence", "") for event in events)
    assert list(Engine(profile).scan(frames.split(333))) == events
    assert len(Router(profile.ids)(frames).messages) <= 4 * MAX_MESSAGES < len(frames) / 3


def test_a_download_at_full_speed_is_no_storm(profile):
    block = [
        bytes.fromhex("1FFF360100000000"),
        *(bytes([0x20 + n % 16] * 8) for n in range(1, 586)),
    ]
    rows = [(110 * n, 0x7E0, data) for n, data in enumerate(20 * block)]
    traffic = Router(profile.ids)(FrameBatch.from_rows(rows))
    assert (traffic.overruns, traffic.in_session.sum()) == ([], len(rows))


def reading(ids, step_s):
    """Each of these pairs of IDs reads an identifier and gets it, over and over."""
    frames, times_s = CALM, np.arange(7, 9, step_s)
    for asks, answers in ids:
        frames = added(frames, times_s, asks, bytes.fromhex("0322F19000000000"))
        frames = added(frames, times_s + step_s / 2, answers, bytes.fromhex("0462F19001000000"))
    return frames


def test_reading_three_ecus_at_once_is_no_storm(profile):
    frames = reading([(0x7E0 + n, 0x7E8 + n) for n in range(3)], 0.005)
    assert raised(scan(profile, frames)) == []


@pytest.mark.parametrize("pairs", [1, 4])
def test_reading_on_a_makers_ids_hides_no_reset_in_silence(profile, pairs):
    frames = reading([(0x5A0 + n, 0x5B0 + n) for n in range(pairs)], 0.0035)
    frames = added(frames, [7.93], 0x241, bytes.fromhex("0211010000000000"))
    frames = added(frames, [7.94], 0x641, bytes.fromhex("0251010000000000"))
    said = [event.get("evidence", "") for event in scan(profile, frames)]
    assert any(("ECU reset" if pairs == 1 else "is not decoded") in text for text in said)
