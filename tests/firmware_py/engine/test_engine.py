"""A vehicle's ordinary life, incidents, and the engine's purity."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from firmware_py.engine import Engine
from firmware_py.frames import ERROR, EXTENDED, REMOTE, US, FrameBatch
from firmware_py.model.features import FEATURES
from firmware_py.model.profile import Model
from firmware_py.preprocess.unknown_ids import HASH_BITS, MULTIPLIERS
from tests.support import alerts, anomalies, incidents, notices, of_kind, raised, scan
from tests.traffic import added, during, edited, shifted, taken_over
from training.simulator import ATTACKS, attack, attacked_drive, drive
from training.simulator.vehicle import BRAKES, ENGINE, TRIP, WHEELS, onto_bus

DRIVE = drive(3, 30)
RNG = np.random.default_rng(0)
LATER = during(DRIVE, 15, 99)


def eventful():
    plan = [(kind, 5.0 + 3.7 * n) for n, kind in enumerate(ATTACKS)]
    frames = added(attacked_drive(5, 36, plan)[0], [8.0, 8.1], [0x666, 0x7E0])
    frames = added(added(frames, np.arange(20, 24, 0.04), 0x667), np.arange(4) / 500 + 33, 0x300)
    frames = taken_over(frames[~during(frames, 19.0, 19.3)], 0x308, 25, 29, 0.04, 60)
    frames = added(frames, np.arange(6, 12, 0.13), 0x500, b"\1" + bytes(7))
    return FrameBatch.concatenate([frames, drive(6, 4), shifted(drive(8, 4), True, 60)])


EVENTFUL = eventful()


@pytest.mark.parametrize("paper", [False, True])
@settings(max_examples=4)
@given(seed=st.integers(0, 999), count=st.sampled_from([3, 300, 1500]))
def test_events_do_not_depend_on_how_the_traffic_is_cut(profile, paper, seed, count):
    if paper:
        model = Model(lambda z: np.abs(z).max(axis=1), FEATURES, 9.0, 10, paper=True)
        profile = replace(profile, checks=("forest",), model=model)
    cuts = np.sort(np.random.default_rng(seed).integers(0, len(EVENTFUL), count)).tolist()
    batches = [EVENTFUL[a:b] for a, b in pairwise([0, *cuts, len(EVENTFUL)])]
    whole = scan(profile, EVENTFUL)
    assert len(alerts(whole)) >= 3
    assert list(Engine(profile).scan(batches)) == whole


def test_frames_fed_one_at_a_time_give_the_same_events(profile):
    frames = attack(drive(1, 9), "inject", 3.2)[0]
    frames = frames[during(frames, 0, 3.6)]
    assert alerts(scan(profile, frames))
    assert list(Engine(profile).scan(frames.split(1))) == scan(profile, frames)


def test_each_decision_bears_the_time_of_a_frame(profile):
    times = set(EVENTFUL.t_us.tolist())
    assert all(round(event["t"] * US) in times for event in scan(profile, EVENTFUL))


def stall(frames, start_s, seconds):
    """A receiver that stamps frames when it reads them, and stops reading for a while."""
    held = during(frames, start_s, start_s + seconds)
    return replace(frames, t_us=np.where(held, round((start_s + seconds) * US), frames.t_us))


def event_message(can_id, times_s, repeats):
    """Beside its schedule, the ID is sent whenever a switch in its last byte changes."""
    usual = DRIVE[DRIVE.can_id == can_id]
    extra_s = (times_s[:, None] + 0.02 * np.arange(repeats)).ravel()
    frames = added(DRIVE, extra_s, can_id, bytes(usual.length[0].item()))
    own = frames.can_id == can_id
    frames.data[own] = usual.data[usual.t_us.searchsorted(frames.t_us[own], side="right") - 1]
    frames.data[own, usual.length[0] - 1] = (
        times_s.searchsorted(frames.t_us[own] / US + 1e-6) % 2 << 4
    )
    return frames


def between(can_id):
    """Times half-way between the ID's frames."""
    t_s = DRIVE.t_us[during(DRIVE, 10, 20, can_id)] / US
    return (t_s[1:] + t_s[:-1]) / 2


def long_answer():
    first = added(DRIVE, [10], 0x7E8, bytes.fromhex("10000001000063AA"))
    return added(first, np.arange(10.001, 16, 0.0007), 0x7E8, b"\x21" * 8)


ORDINARY = {
    "another drive": drive(11, 90),
    "batched timestamps": replace(DRIVE, t_us=DRIVE.t_us // 10_000 * 10_000),
    "a busy host's timestamps": replace(DRIVE, t_us=DRIVE.t_us // 24_000 * 24_000),
    "2% of frames lost": DRIVE[RNG.random(len(DRIVE)) > 0.02],
    "30% of frames lost": DRIVE[np.random.default_rng(1).random(len(DRIVE)) > 0.3],
    "half of the frames lost from mid-drive": DRIVE[
        (np.random.default_rng(2).random(len(DRIVE)) > 0.5) | ~LATER
    ],
    "a body ECU that wakes alone": DRIVE[DRIVE.can_id == 0x2F0],
    "half a second lost": DRIVE[~during(DRIVE, 15, 15.5)],
    "a stall of 60 ms": stall(DRIVE, 15, 0.06),
    "a stall of 1.5 s": stall(DRIVE, 15, 1.5),
    "clock forward 1 s": shifted(DRIVE, LATER, 1),
    "clock forward a year": shifted(DRIVE, LATER, 3e7),
    "clock back 80 ms": shifted(DRIVE, LATER, -0.08),
    "clock back 10 s": shifted(DRIVE, LATER, -10),
    "sleep and wake": FrameBatch.concatenate([DRIVE, shifted(drive(4, 20), True, 100)]),
    "key-off and on": FrameBatch.concatenate([DRIVE, shifted(drive(4, 20), True, 30)]),
    "a long answer at the bus's speed": long_answer(),
    "a switch on a 100 ms ID": event_message(0x3E0, np.arange(10, 20, 0.73), repeats=3),
    "a switch on a 50 ms ID": event_message(0x300, np.arange(10, 20, 0.73), repeats=1),
    "a button on a 50 ms ID": event_message(0x300, np.array([12, 12.2]), repeats=3),
    "an ECU that greets and stops": DRIVE[~during(DRIVE, 0.9, 30, BRAKES)],
    "a 1.5 Hz indicator, each edge sent three times": event_message(
        0x3E0, np.arange(10, 20, 0.34), repeats=3
    ),
    "an ID at twice its rate": added(DRIVE, between(0x308), 0x308, bytes(7)),
    "a new message of a known J1939 sender": added(DRIVE, np.arange(9, 20, 0.05), TRIP + 0x100),
    "a blinker on a 500 ms ID": event_message(0x500, np.arange(16, 26, 0.33), repeats=1),
    "a 100 ms ID at half rate before key-on": DRIVE[
        np.isin(DRIVE.can_id, [0x2F0, 0x3E0, 0x500]) & (DRIVE.t_us // 100_000 % 2 == 0) | LATER
    ],
    "a quarter of the IDs reset for 2 s": DRIVE[~during(DRIVE, 15, 17, 0x200, 0x208, 0x210, 0x218)],
    "J1939 transport": added(
        added(DRIVE, [10], EXTENDED | 0x1CEC0017, bytes.fromhex("10F906FFFF00EF00")),
        np.arange(10.001, 10.255, 0.001),
        EXTENDED | 0x1CEB0017,
        b"\1" * 8,
    ),
}


UNTRAINED = {"a 100 ms ID at half rate before key-on"}


@pytest.mark.parametrize("life", ORDINARY)
def test_ordinary_life_raises_no_alert_and_seldom_an_anomaly(profile, life):
    events = scan(profile, ORDINARY[life])
    assert (alerts(events), bool(anomalies(events))) == ([], life in UNTRAINED)


@pytest.mark.parametrize(
    ("life", "reason"),
    [
        ("clock back 10 s", "clock_step"),
        ("sleep and wake", "bus_awake"),
        ("another drive", "vehicle_state"),
        ("an ID at twice its rate", "faster"),
    ],
)
def test_what_is_worth_knowing_is_a_notice(profile, life, reason):
    assert reason in notices(scan(profile, ORDINARY[life]))


def test_detection_goes_on_after_the_clock_steps_back(profile):
    frames = attack(DRIVE, "inject", 20)[0]
    (alert,) = of_kind(scan(profile, shifted(frames, during(frames, 15, 99), -10)), "alert")
    assert 10 < alert["t"] < 10.1


@pytest.mark.parametrize("kind", ATTACKS)
def test_one_attack_is_one_incident(profile, kind):
    events = scan(profile, attack(DRIVE, kind, 12)[0])
    (alert,), (clear,) = raised(events), of_kind(events, "clear")
    assert [clear[key] for key in ("incident", "can_id", "reason")] == [
        1,
        alert["can_id"],
        alert["reason"],
    ]
    assert 0 <= clear["duration_s"] < 3
    assert clear["frames"] > (kind != "diagnostic")


def test_ids_starved_by_a_flood_are_no_incidents_of_their_own(profile):
    starved = DRIVE[~(during(DRIVE, 12, 17) & (DRIVE.can_id >= 0x320))]
    assert incidents(scan(profile, added(starved, np.arange(12, 17, 0.0004), 0))) == [
        (None, "flood")
    ]


@pytest.mark.parametrize("kind", ["inject", "suspend", "masquerade", "freeze"])
@pytest.mark.parametrize("cover", ["flood", "fuzz"])
def test_an_attack_on_the_bus_does_not_hide_one_on_an_id(profile, cover, kind):
    frames, attacks = attacked_drive(3, 30, [(cover, 11), (cover, 13.6), (kind, 12.5)])
    named = [can_id for can_id, _ in incidents(scan(profile, frames))]
    assert named == [None, f"0x{attacks[-1].can_id:03X}"]


def test_an_attack_on_many_ids_at_once_is_few_incidents(profile):
    again = shifted(DRIVE[during(DRIVE, 12, 15) & (DRIVE.can_id < 0x300)], True, 0.003)
    named = [can_id for can_id, _ in alerts(scan(profile, onto_bus([DRIVE, again])))]
    assert len(named) == 4
    assert named[-1] is None


def test_ticks_close_incidents_and_tell_of_sleep(profile):
    frames, engine = attack(DRIVE, "inject", 12)[0], Engine(profile)
    assert len(alerts(engine.feed(frames[during(frames, 0, 13)]))) == 1
    assert (engine.tick(14 * US), engine.vehicle_on) == ([], True)
    events = engine.tick(20 * US)
    assert [(e["event"], e["t"]) for e in events] == [("clear", 20), ("notice", 20)]
    assert not engine.vehicle_on
    assert engine.tick(21 * US) == []


def test_a_reported_loss_suppresses_what_it_breaks(profile):
    own_past = profile.tables["plausibility"].copy()
    own_past["reference"] = 0

    def run(report):
        tables = {**profile.tables, "plausibility": own_past}
        engine = Engine(replace(profile, checks=("plausibility",), tables=tables))
        events = engine.feed(DRIVE[during(DRIVE, 0, 15)])
        if report:
            engine.note_loss(4)
        rest = DRIVE[LATER]
        rest.data[rest.can_id == ENGINE, 0] += 12
        return incidents(events + engine.feed(rest)), engine.counts.dropped

    assert run(report=False) == ([("0x0C0", "plausibility")], 0)
    assert run(report=True) == ([], 4)


def test_remote_and_error_frames_are_counted_and_kept_out(profile):
    frames = added(DRIVE, np.arange(12, 13, 0.01), REMOTE | ENGINE, b"")
    events = scan(profile, added(frames, np.arange(12, 13, 0.02), ERROR | 4))
    counts = [events[-1][key] for key in ("frames", "remote_frames", "error_frames", "alerts")]
    assert counts == [len(DRIVE), 100, 50, 0]


def test_another_vehicle_is_one_notice_and_the_right_one_ends_it(profile):
    other = replace(
        DRIVE, can_id=np.where(DRIVE.can_id > ENGINE, DRIVE.can_id + 3, ENGINE).astype(np.uint32)
    )
    own = shifted(attack(DRIVE, "inject", 12)[0], True, 40)
    events = scan(profile, FrameBatch.concatenate([other, own]))
    assert [n for n in notices(events) if "bundle" in n] == ["bundle_mismatch", "bundle_fits"]
    assert [event["t"] > 52 for event in of_kind(events, "alert")] == [True]


@pytest.mark.parametrize("ids", [[0], range(0x600), EXTENDED | RNG.integers(0, 1 << 24, 20_000)])
def test_a_flood_from_power_on_does_not_pass_for_another_vehicle(profile, ids):
    times_s = np.arange(0, 8, 0.0004)
    events = scan(profile, added(DRIVE[:0], times_s, np.resize(np.array(ids), len(times_s))))
    assert "bundle_mismatch" not in notices(events)
    assert [i for i, reason in alerts(events) if not i or reason != "j1939"] == [None]
    assert len(alerts(events)) <= 5  # some random 29-bit IDs are commands
    assert of_kind(events, "alert")[0]["t"] < 2.5


def test_a_second_vehicle_on_a_recognized_bus_is_an_attack(profile):
    other = replace(DRIVE, can_id=DRIVE.can_id + 3)
    events = scan(profile, onto_bus([DRIVE[during(DRIVE, 0, 12)], other[during(DRIVE, 12, 30)]]))
    assert "bundle_mismatch" not in notices(events)
    assert alerts(events) == [(None, "unknown_ids")]


def test_ticks_in_a_short_pause_change_nothing(profile):
    frames = DRIVE[~(during(DRIVE, 10, 30, BRAKES) | during(DRIVE, 12, 12.9))]
    engine = Engine(profile)
    events = engine.feed(frames[during(frames, 0, 12)]) + engine.tick(round(12.8 * US))
    events += engine.scan([frames[during(frames, 12, 99)]])
    assert events == scan(profile, frames)
    assert anomalies(events) == [("0x1A0", "silence")]


def test_a_trained_id_that_never_appears_gets_a_notice(profile):
    events = scan(profile, DRIVE[~during(DRIVE, 0, 30, BRAKES, 0x200)])
    (missing,) = (event for event in events if event.get("reason") == "missing_id")
    assert all(can_id in missing["detail"] for can_id in missing["can_ids"])
    assert (incidents(events), missing["can_ids"]) == ([], ["0x1A0", "0x200"])
    assert "missing_id" not in notices(scan(profile, DRIVE))


def test_an_engine_that_takes_over_continues_the_numbers_and_the_counts(profile):
    frames, first = attack(DRIVE, "inject", 12)[0], Engine(profile)
    list(first.scan([frames]))
    events = list(Engine(profile, first.counts).scan([frames]))
    assert {event["incident"] for event in events if "incident" in event} == {2}
    assert (events[-1]["alerts"], events[-1]["frames"]) == (2, 2 * len(frames))


@pytest.mark.parametrize("can_id", [ENGINE, WHEELS, BRAKES, 0x3E0])
@pytest.mark.parametrize("odd", ["extra", "changed", "short", "lost", "repeated"])
def test_one_odd_frame_is_never_an_alert(profile, can_id, odd):
    frames = DRIVE[during(DRIVE, 8, 18)]
    row = during(frames, 13, 14, can_id).argmax()
    if odd in ("extra", "repeated"):
        data = bytes(frames.data[row, : frames.length[row]])
        frames = added(
            frames, [frames.t_us[row] / US + 0.002], can_id, data[:: 1 - 2 * (odd == "extra")]
        )
    elif odd == "lost":
        frames = frames[np.arange(len(frames)) != row]
    else:
        frames.data[row, :2] = 0xFF
        frames.length[row] -= odd == "short"
    assert incidents(scan(profile, frames)) == []


def test_a_loss_every_second_does_not_blind_the_timing_checks(profile):
    engine, events = Engine(profile), []
    for batch in added(DRIVE, np.arange(10, 20, 0.1), 0x3E0, bytes(4)).split_by_time(US):
        engine.note_loss(1)
        events += engine.feed(batch)
    assert alerts(events) == [("0x3E0", "rate")]


def test_a_flood_of_remote_frames_is_a_flood(profile):
    frames = added(DRIVE, np.arange(12, 14, 0.0005), REMOTE, b"")
    assert alerts(scan(profile, frames)) == [(None, "flood")]


def test_two_unknown_ids_that_share_a_slot_are_two_notices(profile):
    candidates = (EXTENDED | 0x18FF0000) + np.arange(9000, dtype=np.uint32)
    slots = candidates * MULTIPLIERS[0] >> 32 - HASH_BITS
    times_s = np.arange(10, 20, 0.1)
    frames = added(DRIVE, times_s, np.resize(candidates[slots == slots[0]][:2], len(times_s)))
    events = scan(profile, frames)
    assert (incidents(events), notices(events).count("new_id")) == ([], 2)


PARKED = DRIVE[np.isin(DRIVE.can_id, [0x2F0, 0x500, 0x501, 0x502])]


def test_a_tracker_on_a_parked_vehicle_is_not_another_vehicle(profile):
    times_s = np.arange(0, 30, 0.1 / 3)
    frames = added(PARKED, times_s, np.resize([0x600, 0x601, 0x602], len(times_s)))
    events = scan(profile, added(frames, np.arange(10, 12, 0.0005), 0))
    assert "bundle_mismatch" not in notices(events)
    assert [reason for _, reason in alerts(events)] == ["rogue"] * 3 + ["flood"]


def test_short_floods_on_a_sleeping_bus_are_found(profile):
    times_s = np.concatenate([start_s + np.arange(0, 1.9, 0.0003) for start_s in (0, 4)])
    assert alerts(scan(profile, added(DRIVE[:0], times_s, 0))) == [(None, "flood")] * 2


def test_an_unacknowledged_frame_that_repeats_is_an_attack_only_with_the_vehicle_on(profile):
    def repeating(frames):
        frames = frames[~during(frames, 12, 14)]
        return alerts(scan(profile, added(frames, np.arange(12, 14, 0.0003), 0x2F0, bytes(3))))

    assert repeating(PARKED) == []
    assert ("0x2F0", "rate") in repeating(DRIVE)


def test_a_second_sender_that_keeps_its_distance_and_flips_one_bit_is_found(profile):
    frames = added(DRIVE, between(0x308), 0x308, b"\1" + bytes(6))
    assert [can_id for can_id, _ in alerts(scan(profile, frames))] == ["0x308"]


@pytest.mark.parametrize("can_ids", [[0x308], [0x308, 0x310, 0x320]])
def test_ids_that_stop_are_one_anomaly_however_many_they_are(profile, can_ids):
    events = scan(profile, DRIVE[~during(DRIVE, 12, 20, *can_ids)])
    assert (alerts(events), [reason for _, reason in anomalies(events)]) == ([], ["silence"])


@pytest.mark.parametrize(("slow_from_s", "counts"), [(10.4, (0, 1)), (3, (3, 0))])
def test_a_new_ecu_may_have_one_slow_id_if_that_came_with_the_others(profile, slow_from_s, counts):
    frames = added(DRIVE, np.arange(slow_from_s, 25, 1.0), 0x444)
    for n in range(3):
        frames = added(frames, np.arange(10, 25, 0.02), 0x440 + n)
    events = scan(profile, frames)
    assert (len(alerts(events)), len(anomalies(events))) == counts


def test_a_counter_that_a_gateway_resamples_is_not_broken(profile):
    def beat(data):
        data[1::4] = data[::4][: len(data[1::4])]

    frames = edited(DRIVE, during(DRIVE, 12, 16, BRAKES), beat)
    assert incidents(scan(replace(profile, checks=("counter",)), frames)) == []


def test_a_stall_that_drops_frames_is_no_step_of_the_signals(profile):
    frames = DRIVE[~during(DRIVE, 7.05, 8.5)]
    frames = replace(frames, t_us=np.where(during(frames, 7, 7.05), 8_500_000, frames.t_us))
    assert incidents(scan(profile, frames)) == []
