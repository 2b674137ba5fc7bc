"""Each check against the attack that it is for, with no other check on."""

from dataclasses import replace

import numpy as np
import pytest

from firmware_py.checks import CHECKS
from firmware_py.checks.base import Check, Evidence, flag_frames
from firmware_py.frames import EXTENDED, US, FrameBatch
from tests.support import alerts, anomalies, incidents, notices, of_kind, raised, scan
from tests.traffic import added, during, edited, taken_over
from training.learning.learn import Source, learn_from
from training.learning.options import Options
from training.simulator import attack, drive
from training.simulator.vehicle import BRAKES, CLUSTER, ENGINE, STEERING, TRIP, WHEELS, onto_bus

DRIVE = drive(7, 30)


def alone(profile, check, frames):
    return scan(replace(profile, checks=(check,)), frames)


def forged(can_id, change):
    return edited(DRIVE, during(DRIVE, 12, 16, can_id), change)


def stick(data):
    data[:, 6] = 3


def zero_checksum(data):
    data[:, 7] ^= 1


def shorten(frames, rows):
    return replace(frames, length=np.where(rows, 2, frames.length).astype(np.uint8))


CASES = {
    "forest": (attack(DRIVE, "inject", 12)[0], "0x0C0", "bytes alternate in 44% of its frames"),
    "rate": (attack(DRIVE, "inject", 12)[0], "0x0C0", "ms, expected 10.0 ms"),
    "silence": (attack(DRIVE, "suspend", 12)[0], "0x1A0", "expected every 20.0 ms"),
    "flood": (attack(DRIVE, "flood", 12)[0], None, "0x000 at 2000 frames/s"),
    "unknown_ids": (attack(DRIVE, "fuzz", 12)[0], None, "14 unknown IDs"),
    "length": (shorten(DRIVE, during(DRIVE, 12, 13, WHEELS)), "0x0B0", "length 2, expected 8"),
    "counter": (forged(BRAKES, stick), "0x1A0", "the counter in byte 6 bits 0-3"),
    "checksum": (forged(ENGINE, zero_checksum), "0x0C0", "the checksum in byte 7"),
    "plausibility": (attack(DRIVE, "masquerade", 12)[0], "0x3E0", "leapt to 255"),
    "blank": (forged(WHEELS, lambda data: data.fill(0xFF)), "0x0B0", "all ones"),
    "freeze": (attack(DRIVE, "freeze", 12)[0], "0x0B0", "stood still"),
    "replay": (attack(DRIVE, "replay", 12)[0], "0x120", "repeat those of 2.7 s before"),
    "burst": (added(DRIVE, 12.01 + np.arange(3) / 200, 0x3E0, bytes(4)), "0x3E0", "3 extra frames"),
    "slow": (
        DRIVE[~(during(DRIVE, 12, 16, BRAKES) & (DRIVE.data[:, 6] % 2 == 0))],
        "0x1A0",
        "50% of its frames are missing",
    ),
    "clock": (taken_over(DRIVE, 0x308, 12, 18, 0.04), "0x308", "40% of the period"),
    "rogue": (added(DRIVE, np.arange(12, 16, 0.1), 0x666), "0x666", "a steady 10 frames/s"),
    "lone_id": (added(DRIVE[:0], np.arange(12, 16, 0.05), ENGINE), "0x0C0", "runs alone"),
    "diagnostics": (attack(DRIVE, "diagnostic", 12)[0], "0x7E0", "programming session requested"),
    "j1939": (added(DRIVE, [12.1], EXTENDED | 0x18EEFF00), "0x18EEFF00", "under a new NAME"),
}


# The others find contradictions. The counter of this case stands still, as an idle ECU's may.
ANOMALIES = {"silence", "length", "counter", "plausibility", "blank", "freeze", "replay", "slow"}
ANOMALIES |= {"clock"}


@pytest.mark.parametrize("check", CASES)
def test_a_check_finds_its_attack_and_says_why(profile, check):
    frames, can_id, words = CASES[check]
    first = raised(alone(profile, check, frames))[0]
    assert (first["can_id"], first["reason"]) == (can_id, check)
    assert first["event"] == ("anomaly" if check in ANOMALIES else "alert")
    assert words in first["evidence"]
    assert 12 < first["t"] < 15.7
    assert incidents(alone(profile, check, DRIVE)) == []


def test_every_check_has_a_case(profile):
    assert set(CASES) == set(profile.checks)


def test_the_forest_waits_for_k_windows(profile):
    def found_at(k):
        own = replace(profile, model=replace(profile.model, k=k))
        return of_kind(alone(own, "forest", CASES["forest"][0]), "alert")[0]["t"]

    assert found_at(60) - found_at(20) == pytest.approx(40 * 0.005, abs=0.005)


def with_scores(profile, score):
    return replace(profile, model=replace(profile.model, score=score))


def test_a_model_that_calls_everything_odd_raises_incidents_on_benign_traffic(profile):
    events = alone(with_scores(profile, lambda x: np.ones(len(x))), "forest", DRIVE)
    assert {reason for _, reason in incidents(events)} == {"forest"}


def test_a_model_that_calls_nothing_odd_raises_none_on_an_attack(profile):
    blind = with_scores(profile, lambda x: np.zeros(len(x)))
    assert incidents(alone(blind, "forest", CASES["forest"][0])) == []


def test_the_forest_finds_an_id_that_slows_down_but_not_one_that_pauses(profile):
    assert anomalies(alone(profile, "forest", CASES["slow"][0])) == [("0x1A0", "forest")]
    assert incidents(alone(profile, "forest", DRIVE[~during(DRIVE, 12, 12.4, BRAKES)])) == []


def test_one_extra_frame_is_tolerated_and_one_a_second_is_not(profile):
    assert incidents(alone(profile, "rate", added(DRIVE, [12.0], STEERING))) == []
    events = alone(profile, "rate", added(DRIVE, np.arange(10, 20), STEERING))
    assert alerts(events) == [("0x120", "rate")]
    assert "extra frames" in of_kind(events, "alert")[0]["evidence"]


def test_a_slow_id_may_be_sent_early_but_not_by_two_senders(profile):
    long = drive(7, 60)
    times_s, latest = np.arange(40, 44, 0.1), long.data[long.can_id == TRIP][39]
    early = added(long[~during(long, 40, 44, TRIP)], times_s, TRIP, bytes(latest))
    assert incidents(alone(profile, "rate", early)) == []
    rival = added(long, np.arange(40.5, 55), TRIP, b"\x80" * 8)
    assert alerts(alone(profile, "rate", rival)) == [("0x18FEC100", "rate")]


def test_a_counter_that_never_skipped_may_skip_now_and_then_but_not_every_second(profile):
    def foreign(times_s):
        return incidents(alone(profile, "counter", added(DRIVE, times_s, BRAKES, b"\x09" * 8)))

    assert foreign([10, 11, 15, 16]) == []
    assert foreign(np.arange(10, 16)) == [("0x1A0", "counter")]


@pytest.mark.parametrize(
    ("value", "found"), [(0x1234, True), (0x0000, False), (0xFFFF, False), (0x0777, False)]
)
def test_a_signal_may_stand_at_zero_at_all_ones_and_at_its_value_of_rest(profile, value, found):
    rows = np.array([(WHEELS, 8, 1, 48, 16, 30, 8, 0x0777)], profile.tables["freeze"].dtype)
    own = replace(profile, tables={**profile.tables, "freeze": rows})
    payload = np.frombuffer(value.to_bytes(2, "big") * 4, np.uint8)
    events = alone(own, "freeze", forged(WHEELS, lambda data: np.copyto(data, payload)))
    assert incidents(events) == [("0x0B0", "freeze")] * found


def test_a_payload_that_turns_blank_is_an_anomaly_whatever_it_did_before(profile):
    def rest_then_blank(data):
        data[:] = data[0]
        data[50:] = 0xFF

    events = alone(profile, "blank", forged(WHEELS, rest_then_blank))
    assert (alerts(events), anomalies(events)) == ([], [("0x0B0", "blank")])


def test_a_counter_may_be_reordered_by_the_receiver(profile):
    def swap(data):
        data[10::20], data[11::20] = data[11::20].copy(), data[10::20].copy()

    flawless = profile.tables["counter"]["flawless"][profile.tables["counter"]["can_id"] == BRAKES]
    events = alone(profile, "counter", edited(DRIVE, during(DRIVE, 12, 12.8, BRAKES), swap))
    assert (flawless.tolist(), incidents(events)) == ([1], [])


def with_frames_at(frames, can_id, times_s):
    """From the ID's own sender: each repeats its latest payload."""
    own, t_us = frames[frames.can_id == can_id], (np.asarray(times_s) * US).astype(np.int64)
    return onto_bus([frames, replace(own[own.t_us.searchsorted(t_us) - 1], t_us=t_us)])


@pytest.mark.parametrize(
    ("check", "can_id", "copies"), [("burst", CLUSTER, 3), ("rate", BRAKES, 1)]
)
def test_a_switch_may_be_sent_on_its_event_beside_a_reading_that_moves(
    profile, check, can_id, copies
):
    events_s = 6 + np.random.default_rng(1).uniform(0.4, 1, 30).cumsum()
    frames = with_frames_at(DRIVE, can_id, (events_s[:, None] + 0.02 * np.arange(copies)).ravel())
    own = frames.can_id == can_id
    frames.data[own, 5] = events_s.searchsorted(frames.t_us[own] / US + 0.001) % 2
    assert incidents(alone(profile, check, frames)) == []


def test_an_id_with_a_toggle_bit_may_speed_up(profile):
    t_s = DRIVE.t_us[during(DRIVE, 12, 20, 0x308)] / US
    frames = with_frames_at(DRIVE, 0x308, t_s + 0.05)
    own = frames.can_id == 0x308
    frames.data[own, 0] = np.arange(own.sum()) % 2 * 0x80
    assert incidents(alone(profile, "rate", frames)) == []


def test_one_odd_frame_neither_begins_a_blank_spell_nor_ends_one(profile):
    def blanked(start_s):
        frames = edited(DRIVE, during(DRIVE, start_s, 30, WHEELS), lambda data: data.fill(0xFF))
        frames.data[during(frames, 13, 14, WHEELS).argmax(), 0] = 0x7F
        return incidents(alone(profile, "blank", frames))

    assert (blanked(0), blanked(12)) == ([], [("0x0B0", "blank")])


def test_a_payload_that_is_sent_four_times_a_second_can_be_found_blank():
    frames = FrameBatch.from_rows(
        (n * 250_000, 0x100, b"\xff\xff" if n >= 200 else bytes([n, 1])) for n in range(240)
    )
    frames = onto_bus([drive(7, 60), frames])
    source = Source.of("before", frames[during(frames, 0, 45)])
    known = learn_from([source], Options(checks=("blank",))).profile
    assert anomalies(scan(known, frames)) == [("0x100", "blank")]


@pytest.mark.parametrize("can_id", [0x19EE0304, 0x09EE0304, 0x1FFFFFFF])
def test_frames_that_only_have_a_fast_packets_id_flood_like_any_other(profile, can_id):
    frames = added(DRIVE, 12 + np.arange(64) / 900, EXTENDED | can_id)
    assert alerts(alone(profile, "flood", frames)) == [(None, "flood")]


def test_a_frame_that_is_sent_twice_is_no_burst(profile):
    twice = added(DRIVE, 12.01 + np.arange(2) / 200, 0x3E0, bytes(4))
    limits = profile.tables["burst"].copy()
    limits["limit"] = 1
    strict = replace(profile, tables={**profile.tables, "burst": limits})
    assert incidents(alone(strict, "burst", twice)) == []


def test_a_ramp_that_repeats_is_no_replay(profile):
    def saw(data):
        data[:, :2] = np.column_stack([np.arange(len(data)) % 96, np.zeros(len(data))])
        data[:, 7] = 0

    assert incidents(alone(profile, "replay", forged(STEERING, saw))) == []


def test_an_ecu_that_wakes_alone_with_its_ids_on_schedule_is_no_thief(profile):
    assert incidents(scan(profile, DRIVE[np.isin(DRIVE.can_id, [ENGINE, CLUSTER])])) == []
    decoys = added(CASES["lone_id"][0], [12.1, 12.2, 13, 13.9], [WHEELS, CLUSTER, WHEELS, CLUSTER])
    assert alerts(scan(profile, decoys)) == [("0x0C0", "lone_id")]


def test_a_check_written_for_the_first_release_still_works(profile, monkeypatch):
    from firmware_py.checks.base import Policy

    class Zeros(Check):
        name, rule = "zeros", Policy("low", repeats=2, circumstantial=True, repeats_in_storm=None)

        def __init__(self, profile):
            pass

        def flag(self, traffic):
            where = (traffic.known.frames.can_id == ENGINE) & ~traffic.known.frames.data.any(axis=1)
            return flag_frames(
                policy=self.rule,
                streams=traffic.known,
                where=where,
                evidence=lambda _: Evidence("zeros"),
            )

    monkeypatch.setitem(CHECKS, "zeros", Zeros)
    (alert,) = of_kind(alone(profile, "zeros", added(DRIVE, [12, 12.5], ENGINE)), "alert")
    assert (alert["severity"], round(alert["t"], 1)) == ("low", 14)


def test_ids_that_fall_silent_together_are_one_incident(profile):
    events = scan(profile, DRIVE[~during(DRIVE, 12, 18, 0x200, 0x208, 0x210)])
    assert [reason for _, reason in incidents(events)] == ["silence"]


def test_a_flood_on_a_trained_id_names_it(profile):
    events = scan(profile, added(DRIVE, np.arange(12, 14, 0.0005), CLUSTER, bytes(6)))
    assert sorted(alerts(events), key=str) == [("0x2D0", "rate"), (None, "flood")]


def test_a_patient_fuzzer_is_found(profile):
    times_s = np.arange(5, 25, 0.3)
    frames = added(DRIVE, times_s, EXTENDED | 0x100 + np.arange(len(times_s)))
    assert alerts(scan(profile, frames)) == [(None, "unknown_ids")]


def test_one_quiet_new_id_is_one_notice(profile):
    events = scan(profile, added(DRIVE, np.arange(5, 25, 0.2), 0x666))
    assert (incidents(events), notices(events).count("new_id")) == ([], 1)


def test_an_extended_id_is_not_the_standard_id_of_the_same_number(profile):
    events = scan(profile, added(DRIVE, np.arange(12, 14, 0.01), EXTENDED | ENGINE))
    assert incidents(events) == []
    assert [e["can_id"] for e in events if e.get("reason") == "new_id"] == ["0x000000C0"]
