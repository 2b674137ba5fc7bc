"""The timing model: two senders, slow IDs, the sender's clock, and slow buses."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from export.summary import summarize
from firmware_py.checks.timing.model import odd_from
from firmware_py.engine import Engine
from firmware_py.engine.pipeline import GATHER_US
from firmware_py.frames import US, FrameBatch
from firmware_py.model.timing import ODD_SIGMA
from tests.support import alerts, anomalies, incidents, raised, scan
from tests.testers import merged, typed
from tests.traffic import added, during, edited, shifted, taken_over
from training.learning.forest import fit_timing
from training.learning.learn import Source, learn_from
from training.learning.options import MODELS, Options
from training.simulator import attack, drive
from training.simulator.vehicle import BRAKES, ENGINE, TRIP, onto_bus

DRIVE = drive(7, 30)
PLAIN, SLOW = 0x308, 0x500  # of 100 and 500 ms, and all zeros
SLOWED = DRIVE[~(during(DRIVE, 12, 16, BRAKES) & (DRIVE.data[:, 6] % 2 == 0))]


def resent(can_id, gaps_ms, values, frames=DRIVE):
    """From its first frame after 12 s, the ID has these gaps and first bytes, and then stops."""
    first = frames[during(frames, 12, 99, can_id)][:1]
    times_us = first.t_us[0] + 1000 * np.cumsum(gaps_ms)
    own = replace(first[np.zeros(len(gaps_ms), int)], t_us=times_us)
    own.data[:, 0] = values
    rest = frames[(frames.can_id != can_id) | (frames.t_us <= first.t_us[0])]
    return onto_bus([rest[rest.t_us < times_us[-1] + US // 2], own])


@pytest.mark.parametrize(
    ("can_id", "gaps_ms", "values", "found"),
    [
        (PLAIN, [2, 98] * 9, 0, True),  # a copy just behind each frame
        (PLAIN, [50] * 32, [1, 0] * 16, True),  # a bit begins to alternate
        (PLAIN, [25, 25, 25, 22, 3] * 8, [9, 9, 9, 9, 0] * 8, True),  # the faster sender
        (0x300, [25, 22, 3] * 9, 0, True),  # the faster sender, with the same payload
        (0x300, [10] * 30, 0, True),  # too close for one sender of a control message
        (PLAIN, [50] * 24, np.random.default_rng(0).integers(2, size=24), False),  # it dithers
        (PLAIN, [25, 25, 25, 25, 0] * 8, 1, False),  # one sender behind batched timestamps
        (PLAIN, [10] * 30, np.arange(30), False),  # a knob is turned
        (TRIP, [333, 333, 334] * 12, [8, 0] * 18, False),  # an indicator blinks
    ],
)
def test_what_tells_two_senders_from_one(profile, can_id, gaps_ms, values, found):
    events = scan(replace(profile, checks=("rate",)), resent(can_id, gaps_ms, values))
    assert len(incidents(events)) == len(alerts(events)) == found


def test_pages_that_took_turns_before_are_no_second_sender_when_they_come_faster(profile):
    frames = resent(0x300, [50] * 9 + [25] * 40, [64, 32, 16] * 3 + [64, 32] * 20)
    assert incidents(scan(replace(profile, checks=("rate",)), frames)) == []


@pytest.mark.parametrize(("can_id", "seconds"), [(SLOW, 1.8), (TRIP, 3.4)])
def test_a_slow_id_that_is_outvoted_is_an_alert_after_three_periods(profile, can_id, seconds):
    true, times_s = DRIVE[DRIVE.can_id == can_id], np.arange(5, 12, 0.19)
    forged = true[true.t_us.searchsorted(times_s * US) - 1]
    forged.data[:, 7] ^= 1
    frames = onto_bus([DRIVE, replace(forged, t_us=(times_s * US).astype(np.int64))])
    (alert,) = raised(scan(profile, frames))
    assert (alert["event"], alert["reason"], alert["t"] < 5 + seconds) == ("alert", "rate", True)
    assert "3 scheduled frames in a row were outvoted" in alert["evidence"]
    assert alert["features"]["outvoted_frames"]["observed"] == 3


def test_a_slow_id_that_repeats_an_event_quickly_has_one_sender(profile):
    frames = added(DRIVE, np.arange(12, 16, 0.1), SLOW)
    frames = edited(frames, during(frames, 12, 16, SLOW), lambda data: data.fill(1))
    assert incidents(scan(profile, frames)) == []


@pytest.mark.parametrize(("can_id", "phase_s"), [(PLAIN, 0.03), (PLAIN, -0.045), (ENGINE, 0.003)])
def test_a_step_in_phase_alone_is_an_anomaly(profile, can_id, phase_s):
    (anomaly,) = raised(scan(profile, taken_over(DRIVE, can_id, 12, 18, phase_s)))
    assert (anomaly["event"], anomaly["reason"]) == ("anomaly", "clock")
    assert anomaly["observed"] == pytest.approx(1000 * abs(phase_s), rel=0.15)


def skip(data):
    data[:, 6] = (data[:, 6] + 5) % 16


SECOND_SIGNS = {
    "a value that jumps": lambda phase_s: taken_over(DRIVE, PLAIN, 12, 30, 10 * phase_s, 60),
    "a counter that skips": lambda phase_s: taken_over(
        edited(DRIVE, during(DRIVE, 12, 30, BRAKES), skip), BRAKES, 12, 30, 2 * phase_s
    ),
}


@pytest.mark.parametrize("sign", SECOND_SIGNS)
def test_two_signs_that_are_nothing_alone_are_a_takeover(profile, sign):
    (alert,) = raised(scan(profile, SECOND_SIGNS[sign](0.0008)))
    assert (alert["event"], alert["basis"], alert["t"] < 13) == ("alert", "two_signs", True)
    assert f"another device now sends {alert['can_id']}: " in alert["evidence"]
    assert sign in alert["evidence"]
    assert incidents(scan(profile, SECOND_SIGNS[sign](0))) == []
    assert incidents(scan(profile, taken_over(DRIVE, PLAIN, 12, 30, 0.008))) == []


def test_a_step_after_a_request_joins_that_alert(profile):
    frames = merged(taken_over(DRIVE, PLAIN, 12, 30, 0.03), typed("7E0#021002"), 11.5)
    told = [e for e in scan(profile, frames) if e["event"] == "escalate"]
    assert (told[0]["incident"], told[0]["can_id"]) == (1, "0x308")
    assert "another device now sends 0x308" in told[0]["evidence"]


def test_a_setting_that_is_sent_as_it_changes_and_restarts_the_timer_is_no_alert(profile):
    events = scan(profile, taken_over(DRIVE, PLAIN, 12, 30, -0.04, 12))
    assert (alerts(events), anomalies(events)) == ([], [("0x308", "clock")])


def test_an_ecu_that_restarts_is_one_anomaly_that_lists_its_ids(profile):
    frames = DRIVE
    for can_id in (0x300, PLAIN, 0x318):
        frames = taken_over(frames, can_id, 12, 30, 0.02, 60)
    (anomaly,) = raised(scan(profile, frames))
    assert (anomaly["event"], anomaly["can_ids"]) == ("anomaly", ["0x300", "0x308", "0x318"])


def test_a_phase_that_wanders_takes_no_step(profile):
    t_s, own = DRIVE.t_us / US, DRIVE.can_id == PLAIN
    wander_us = own * 12_000 * np.clip(t_s / 12, 0, 1) * np.sin(np.pi * t_s / 1.2)
    frames = onto_bus([replace(DRIVE, t_us=DRIVE.t_us + wander_us.astype(np.int64))])
    assert incidents(scan(profile, frames)) == []


NOISE = np.random.default_rng(0).random(len(DRIVE))
RECEIVERS = {
    **{f"a clock step of {s} s": shifted(DRIVE, during(DRIVE, 15, 99), s) for s in (0.004, 0.037)},
    "slcan": onto_bus([replace(DRIVE, t_us=DRIVE.t_us + (2000 * NOISE).astype(np.int64))]),
    "a bench that is late now and then": replace(
        DRIVE, t_us=DRIVE.t_us + 3000 * (DRIVE.t_us // (2 * US) % 2)
    ),
    "a bench whose clock is slow": replace(DRIVE, t_us=DRIVE.t_us + DRIVE.t_us // 2000),
    "a sleep": FrameBatch.concatenate([DRIVE, shifted(DRIVE, True, 33.037)]),
}


@pytest.mark.parametrize("receiver", RECEIVERS)
def test_the_clock_survives_the_receiver(profile, receiver):
    frames = RECEIVERS[receiver]
    assert incidents(scan(profile, frames)) == []
    frames = taken_over(frames[during(frames, 0, 30)], PLAIN, 20.5, 25, 0.04, 60)
    assert alerts(scan(profile, frames)) == [("0x308", "clock")]


def test_a_takeover_is_told_once_its_batches_have_gathered(profile):
    engine, late_us = Engine(profile), []
    for batch in taken_over(DRIVE, PLAIN, 12, 18, 0.04, 60).split_by_time(24_000):
        late_us += [
            batch.t_us[0] - e["t"] * US for e in engine.offer(batch) if e["event"] == "alert"
        ]
    assert len(late_us) == 1
    assert late_us[0] <= GATHER_US


@pytest.mark.parametrize(
    "frames", [SLOWED, taken_over(DRIVE, PLAIN, 12, 18, 0.04), resent(PLAIN, [2, 98] * 9, 0)]
)
def test_nothing_finds_these_without_the_model(profile, frames):
    blind = replace(profile.model, score=lambda windows: np.zeros(len(windows)))
    assert len(incidents(scan(profile, frames))) == 1
    assert incidents(scan(replace(profile, model=blind), frames)) == []


@pytest.mark.parametrize("name", MODELS)
def test_every_detector_calls_each_feature_odd_from_about_the_same_residual(name):
    model = fit_timing(None, [], Options(model=name)).model
    first, at_zero = odd_from(model)
    assert (first / ODD_SIGMA).tolist() == pytest.approx([1.08] * 7, abs=0.14)
    assert not at_zero
    assert (model.score(500 * np.eye(7, dtype=np.float32)) >= model.threshold).all()


@pytest.mark.parametrize("can_ids", [[SLOW, 0x501, 0x502, TRIP], [TRIP]])
def test_a_slow_bus_gets_a_bundle_that_says_what_it_supports(can_ids):
    def slow(frames):
        return frames[np.isin(frames.can_id, can_ids)]

    learned = learn_from([Source.of("a", slow(drive(1, 90)))], Options())
    assert "This is a slow bus" in summarize(learned, Path("b"), 0)
    engine, frames = Engine(learned.profile), slow(drive(2, 40))
    assert (incidents(list(engine.scan([frames]))), engine.unjudged) == ([], None)
    forged = added(frames, np.arange(20, 26, 0.17), can_ids[0], b"\0" * 7 + b"\1")
    assert [reason for _, reason in alerts(scan(learned.profile, forged))] == ["rate"]
    flooded = attack(frames, "flood", 20)[0]
    assert alerts(scan(learned.profile, flooded)) == [(None, "flood")]


def test_export_says_which_ids_have_a_usable_clock(export_run):
    rows = re.split(r"\n(?=\w)", export_run[1].stdout.partition(" IDs\n")[2].partition("\n\n")[0])
    clocks = " ".join(row for row in rows if row.split()[1] == "anomaly")  # for a takeover
    assert ("0x308" in clocks, "0x500" in clocks) == (True, False)


def test_a_bus_without_any_schedule_is_recognized_and_another_is_not():
    def events_only(seed, first_id=0x100):
        rng = np.random.default_rng(seed)
        times_us = rng.exponential(150_000, 400).cumsum().astype(int).tolist()
        return FrameBatch.from_rows((t, first_id + int(rng.integers(9)), b"") for t in times_us)

    profile = learn_from([Source.of("a", events_only(1))], Options()).profile
    own, other = Engine(profile), Engine(profile)
    assert (incidents(own.feed(events_only(2))), own.unjudged) == ([], None)
    other.feed(events_only(2, 0x200))
    assert other.unjudged == "the bundle is for another bus"
