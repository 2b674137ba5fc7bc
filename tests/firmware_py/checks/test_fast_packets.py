"""NMEA 2000's fast packets are judged as messages, and hide neither a flood nor a forger."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from firmware_py.can import nmea2000
from firmware_py.engine import Engine
from firmware_py.frames import EXTENDED, US, FrameBatch
from firmware_py.preprocess.fast_packets import BUS_BURST, FAST_PACKETS, SPARE_RATE, Assembler
from tests.support import alerts, incidents, of_kind, scan
from training.learning.learn import Source, learn_from
from training.learning.options import Options

FRAME_US = 560  # at 250 kbit/s
SECONDS = 40


def id_of(pgn, source, priority=6):
    return EXTENDED | priority << 26 | pgn << 8 | source


HEADING, ENGINE, POSITION = id_of(127250, 1, 2), id_of(127489, 2, 2), id_of(129029, 3, 3)
WIND = id_of(130306, 4, 2)


def packets(can_id, times_s, message):
    """`message` gives the nth one's bytes."""
    return [
        (round(t_s * US) + FRAME_US * index, can_id, part)
        for n, t_s in enumerate(times_s)
        for index, part in enumerate(nmea2000.fragments(message(n), n % 8))
    ]


def temperature(n, mean=30_000):
    value = round(mean + 200 * np.sin(n / 25))
    return bytes(18) + value.to_bytes(2, "little") + bytes(6)


def boat(seed=1, more=(), engine=temperature):
    rng = np.random.default_rng(seed)

    def every(period_s):
        due = np.arange(rng.uniform(0, period_s), SECONDS, period_s)
        return due + rng.normal(0, 2e-4, len(due)) + 1

    rows = [
        (round(t_s * US), can_id, bytes([n % 250, 50]) + bytes(6))  # a counter, as in a fragment
        for can_id in (HEADING, WIND)
        for n, t_s in enumerate(every(0.05))
    ]
    rows += packets(ENGINE, every(0.1), engine) + packets(POSITION, every(1), lambda n: bytes(43))
    return FrameBatch.from_rows(sorted([*rows, *more], key=lambda row: row[0]))


@pytest.fixture(scope="module")
def known():
    return learn_from([Source.of("boat", boat(0))], Options()).profile


def in_turn(messages, start_s=20):
    """Each ID's frames, one after the other on a full bus."""
    parts = [(i, part) for i, message in messages for part in nmea2000.fragments(*message)]
    return [(start_s * US + n * FRAME_US, *part) for n, part in enumerate(parts)]


def test_training_finds_the_fast_ids_and_learns_their_messages_schedule(known):
    assert known.tables["fast_packets"]["can_id"].tolist() == [ENGINE, POSITION]
    periods = dict(known.ids[["can_id", "period_us"]].tolist())
    assert (periods[ENGINE], periods[POSITION]) == pytest.approx((US / 10, US), rel=0.01)
    frames = boat()
    *events, summary = scan(known, frames)
    assert (incidents(events), summary["frames"]) == ([], len(frames))


@pytest.mark.parametrize("priority", range(8))
@pytest.mark.parametrize("devices", [19, 50])
def test_all_devices_product_information_at_once_is_no_incident(known, priority, devices):
    answers = [(id_of(126996, source, priority), (bytes(134), 0)) for source in range(devices)]
    request = (20 * US - 1000, EXTENDED | 0x18EAFF07, (126996).to_bytes(3, "little"))
    frames = boat(more=[request, *in_turn(answers)])
    assert incidents(scan(known, frames)) == []
    older = replace(known, tables={n: t for n, t in known.tables.items() if n != "fast_packets"})
    assert (None, "flood") not in alerts(scan(older, frames))


@pytest.mark.parametrize("priority", [0, 3, 7])
def test_a_few_long_messages_on_a_new_id_are_no_flood_and_many_are(known, priority):
    def sent(count):
        can_id = id_of(130820, 9, priority)
        return boat(more=in_turn([(can_id, (bytes(223), n % 8)) for n in range(count)]))

    assert incidents(scan(known, sent(4))) == []
    (alert,) = of_kind(scan(known, sent(30)), "alert")
    assert alert["reason"] == "flood" and alert["t"] < 20.2


def test_a_flood_of_sound_messages_from_many_addresses_is_an_alert(known):
    answers = [(id_of(126996, n % 250, 0), (bytes(134), 0)) for n in range(300)]
    first, *_ = of_kind(scan(known, boat(more=in_turn(answers))), "alert")
    assert first["t"] < 20 + BUS_BURST / (US / FRAME_US - SPARE_RATE) + 0.25


@pytest.mark.parametrize("parts", [slice(None), slice(0, 1), slice(2, 3)])
def test_forged_messages_or_only_their_fragments_are_an_alert(known, parts):
    forged = [
        (round(t_s * US) + n * FRAME_US, ENGINE, part)
        for t_s in np.arange(20, 23, 0.023)
        for n, part in enumerate(nmea2000.fragments(b"\x55" * 26, 3)[parts])
    ]
    assert [can_id for can_id, _ in alerts(scan(known, boat(more=forged)))] == ["0x09F20102"]


@pytest.mark.parametrize("forged", [slice(1, 4), slice(3, 4)])
def test_fragments_that_race_the_true_ones_are_a_second_sender(known, forged):
    frames = boat()
    firsts = frames[(frames.can_id == ENGINE) & (frames.data[:, 0] % 32 == 0)]
    more = [
        (t_us + 100 * (n + 1), ENGINE, part)
        for t_us, head in zip(firsts.t_us[200:230], firsts.data[200:230, 0], strict=True)
        for n, part in enumerate(nmea2000.fragments(b"\x55" * 26, head >> 5)[forged])
    ]
    assert [can_id for can_id, _ in alerts(scan(known, boat(more=more)))] == ["0x09F20102"]


def test_a_receiver_that_swaps_the_first_two_fragments_raises_nothing(known):
    frames = boat()
    rows = (frames.can_id == ENGINE).nonzero()[0].reshape(-1, 4)
    frames.data[rows[:, :2]] = frames.data[rows[:, 1::-1]]
    assert incidents(scan(known, frames)) == []


def test_strangers_who_use_up_their_allowance_get_no_trained_id_the_blame(known):
    answers = [(id_of(126996, n % 250), (bytes(134), 0)) for n in range(400)]
    assert {can_id for can_id, _ in alerts(scan(known, boat(more=in_turn(answers))))} == {None}


def test_a_lie_in_a_later_fragment_is_noticed_at_its_place_in_the_message(known):
    frames = boat(engine=lambda n: temperature(n, 30_000 if n < 200 else 37_000))
    (anomaly,) = of_kind(scan(known, frames), "anomaly")
    assert (anomaly["reason"], len(anomaly["data"])) == ("plausibility", 2 * 26)
    assert anomaly["evidence"].startswith("bytes 18-19")


@pytest.mark.parametrize("share", [0.002, 0.02, 0.1])
def test_lost_fragments_raise_no_alert(known, share):
    frames = boat()
    lost = np.random.default_rng(3).random(len(frames)) < share
    assert alerts(scan(known, frames[~lost])) == []


def test_a_new_single_frame_id_that_begins_with_a_counter_is_still_seen_whole(known):
    rogue = id_of(129026, 9, 2)
    more = [(20 * US + n * 100_000, rogue, bytes([n, 200]) + bytes(6)) for n in range(100)]
    assert (Assembler.of(known)(boat(more=more)).can_id == rogue).sum() == 100
    assert incidents(scan(known, boat(more=more))) == [("0x09F80209", "rogue")]


def test_a_bus_without_j1939s_broadcasts_has_no_fast_packets(profile):
    ids = profile.ids[profile.ids["can_id"] < EXTENDED]
    assert Assembler.of(replace(profile, tables={"ids": ids})) is None


def test_the_events_do_not_depend_on_the_batches(known):
    flood = in_turn([(ENGINE, (temperature(0), n % 8)) for n in range(200)])
    frames = boat(more=flood)[:4000]
    whole = scan(known, frames)
    assert alerts(whole) and list(Engine(known).scan(frames.split(7))) == whole


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.binary(max_size=nmea2000.MAX_BYTES), min_size=1, max_size=4))
def test_any_messages_come_out_as_they_went_in_up_to_64_bytes(messages):
    frames = FrameBatch.from_rows(packets(ENGINE, range(len(messages)), messages.__getitem__))
    found = Assembler(np.array([(ENGINE, 1)], FAST_PACKETS), [ENGINE])(frames)
    said = [bytes(data[:length]) for data, length in zip(found.data, found.length, strict=True)]
    assert said == [message[:64] for message in messages]


def test_the_pgns_that_are_single_frames_are_those_of_canboats_database():
    canboat = pytest.importorskip("nmea2000._canboat")
    single = {p.pgn for p in canboat.Database().pgns() if p.packet_type == "Single"}
    assert single & set(range(nmea2000.FIRST_PGN, nmea2000.LAST_PGN + 1)) == nmea2000.SINGLE_FRAMES
