import errno
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from firmware_py.can.fields import Field
from firmware_py.errors import PirdError
from firmware_py.frames import FrameBatch
from firmware_py.model.moments import GLOBAL_ID
from firmware_py.model.timing import Feature, limits
from tests.support import incidents, scan
from tests.traffic import during, edited
from training.data import cache
from training.data.rates import poisson_upper_bound
from training.data.stream import Hints, Stream
from training.learners import checksum, counter, freeze
from training.learners.calibration import Calibration
from training.learning.learn import Source, learn_from
from training.learning.options import Options
from training.learning.windows import Sums
from training.simulator import drive
from training.simulator.vehicle import BRAKES, DOORS, ENGINE, LIGHTS

RNG = np.random.default_rng(0)
COUNT = 3000


def stream_of(data, hints=Hints()):  # noqa: B008
    data, yes = np.asarray(data).astype(np.uint8), np.ones(len(data), bool)
    t_us, lengths = 10_000 * np.arange(len(data)), np.full(len(data), data.shape[1], np.uint8)
    return Stream(1, 10_000, 100, hints, t_us, np.full(len(data), 10_000), yes, yes, lengths, data)


def learned(*drives, **options):
    return learn_from(
        [Source.of(str(n), frames) for n, frames in enumerate(drives)], Options(**options)
    )


def crc8(data):
    crc = np.full(len(data), 0xFF)
    for byte in data.T:
        crc ^= byte
        for _ in range(8):
            crc = (crc << 1 ^ 0x1D * (crc >> 7)) & 0xFF
    return crc ^ 0xFF


@pytest.mark.parametrize("width", [8, 64])
@pytest.mark.parametrize(
    "formula", [lambda d: 0x5A - d.sum(axis=1), lambda d: np.bitwise_xor.reduce(d, axis=1), crc8]
)
def test_sums_xors_and_crcs_are_solved(formula, width):
    data = RNG.integers(0, 256, (COUNT, width - 1)) * (RNG.random((COUNT, width - 1)) < 0.7)
    (rule,) = checksum.learn(stream_of(np.column_stack([data, formula(data) % 256])))
    rules = np.array([rule], checksum.Checksum.layout)
    fresh = RNG.integers(0, 256, (50, width - 1))
    fresh = np.column_stack([fresh, formula(fresh) % 256]).astype(np.uint8)
    due, applies = checksum.Formulas(rules).evaluate(fresh, np.zeros(50, int))
    assert applies.all()
    assert (due == fresh[:, Field.of(rules[0]).bits[0] // 8]).all()


def test_a_checksum_is_not_applied_to_bits_that_training_never_saw_move():
    data = RNG.integers(0, 256, (COUNT, 7)) * [1, 1, 1, 0, 0, 0, 0]
    rules = np.array(
        list(checksum.learn(stream_of(np.column_stack([data, crc8(data)])))),
        checksum.Checksum.layout,
    )
    novel = np.array([[1, 2, 3, 0, 0, 0, 0, 0], [1, 2, 3, 4, 0, 0, 0, 0]], np.uint8)
    assert checksum.Formulas(rules).evaluate(novel, np.zeros(2, int))[1].tolist() == [True, False]


def test_a_sum_holds_for_flags_that_were_never_on_together_in_training():
    def with_sum(data):
        return np.column_stack([data, (0x5A + data.sum(axis=1)) % 256]).astype(np.uint8)

    rng = np.random.default_rng(1)
    data = rng.integers(0, 256, (COUNT, 7)) * (rng.random((COUNT, 7)) < 0.7)
    data[:, 6] = np.array([0, 0b101, 0b110])[data[:, 6] % 3]
    rules = np.array(list(checksum.learn(stream_of(with_sum(data)))), checksum.Checksum.layout)
    novel = with_sum(np.array([[1, 2, 3, 4, 5, 6, 0b011]]))
    due, applies = checksum.Formulas(rules).evaluate(novel, np.zeros(1, int))
    assert (applies[0], due[0]) == (True, novel[0, Field.of(rules[0]).bits[0] // 8])


def test_noise_has_no_checksum_and_no_counter():
    noise = stream_of(RNG.integers(0, 256, (COUNT, 8)))
    assert (list(checksum.learn(noise)), list(counter.learn(noise))) == ([], [])


@pytest.mark.parametrize(
    ("modulus", "step", "shift", "width"),
    [(16, 1, 4, 4), (15, 1, 0, 4), (4, 3, 2, 2), (256, 1, 0, 8)],
)
def test_counters_are_found(modulus, step, shift, width):
    data = np.zeros((COUNT, 8), int)
    data[:, 6:] = RNG.integers(0, 256, (COUNT, 2))
    data[:, 3] = np.arange(COUNT) * step % modulus << shift
    (rule,) = counter.learn(stream_of(data))
    assert rule[2:7] == (0, 24 + shift, width, modulus, step)


def test_signals_are_found_across_bytes_in_either_order():
    big, little = (
        2048 + np.round(1900 * np.sin(np.arange(COUNT) / n - 0.7)).astype(int) for n in (2100, 2500)
    )
    flag = np.arange(COUNT) // 400 % 2
    data = np.column_stack(
        [big >> 8 | flag << 4, big, little << 4, little >> 4, *np.zeros((4, COUNT), int)]
    )
    assert set(stream_of(data).signals) == {Field(1, 48, 12), Field(0, 4, 1), Field(0, 20, 12)}


def test_a_declared_layout_is_used_only_where_the_traffic_agrees():
    value = 2048 + np.round(1900 * np.sin(np.arange(COUNT) / 170)).astype(int)
    data = np.column_stack([value >> 8, value, *np.zeros((6, COUNT), int)])
    assert stream_of(data, Hints((Field(0, 0, 16),))).signals == [Field(1, 48, 12)]
    assert Field(1, 50, 14) in stream_of(data, Hints((Field(1, 50, 14),))).signals


def test_moments_merge_exactly_and_rare_ids_get_the_global_row():
    features, slot = RNG.normal(1e6, 3, (119, 14)), np.repeat([0, 1], [100, 19])
    parts = [
        Sums.of(features[rows], slot[rows], 2) for rows in np.array_split(RNG.permutation(119), 3)
    ]
    moments = Sums.merge(parts).moments(np.array([5, 6]))
    assert moments["can_id"].tolist() == [5, GLOBAL_ID]
    assert moments["std"] == pytest.approx(
        np.array([features[:100].std(0, ddof=1), features.std(0, ddof=1)])
    )


def test_windows_never_span_captures_nor_depend_on_the_cache(monkeypatch):
    frames = drive(1, 10)
    whole = learned(frames, frames, paper=True, checks=("forest",)).profile.tables["moments"]
    assert whole["windows"][whole["can_id"] == ENGINE] == 2 * ((frames.can_id == ENGINE).sum() - 29)
    monkeypatch.setattr(cache, "PIECE_FRAMES", 1000)
    pieces = learned(frames, frames, paper=True, checks=("forest",)).profile.tables["moments"]
    assert pieces["mean"] == pytest.approx(whole["mean"])


def test_no_limit_is_below_what_an_event_or_a_lost_frame_does(profile):
    rows = profile.tables["timing"]
    (engine,) = limits(rows[rows["can_id"] == ENGINE])
    assert engine[Feature.EXTRA_FRAMES] > 3
    assert 100 * 3 / 19 < engine[Feature.MISSING_PERCENT] < 50


def test_an_id_sent_on_events_has_no_schedule(profile):
    periods = dict(profile.ids[["can_id", "period_us"]].tolist())
    assert (periods[DOORS], periods[ENGINE]) == (0, pytest.approx(10_000, abs=5))


def test_a_rule_that_fires_on_held_out_traffic_is_dropped():
    odd = drive(2, 20)
    rows = during(odd, 9, 10, BRAKES)
    odd = replace(odd, length=np.where(rows, 7, odd.length).astype(np.uint8))
    result = learned(drive(1, 20), odd, checks=("length",))
    assert [(m.check, m.can_id) for m in result.misfires] == [("length", BRAKES)]
    assert BRAKES not in result.profile.tables["length"]["can_id"]
    assert ENGINE in result.profile.tables["length"]["can_id"]


def test_an_fd_vehicle_is_learned_and_protected_past_byte_8():
    def as_fd(frames):
        data = np.zeros((len(frames), 64), np.uint8)
        data[:, 24:32] = frames.data
        return FrameBatch(
            frames.t_us, frames.can_id, np.full(len(frames), 32, np.uint8), data, frames.flags | 4
        )

    profile, frames = learned(as_fd(drive(1, 20)), as_fd(drive(2, 20))).profile, as_fd(drive(3, 20))
    assert incidents(scan(profile, frames)) == []
    stuck = edited(frames, during(frames, 10, 13, BRAKES), lambda data: data[:, 30].fill(1))
    assert incidents(scan(profile, stuck)) == [("0x1A0", "counter")]


def test_the_bound_on_a_rate():
    assert [poisson_upper_bound(n) for n in (0, 3)] == pytest.approx([2.996, 7.754], abs=1e-3)


def test_a_capture_of_another_bus_gets_a_warning(caplog):
    other = drive(2, 8)
    learned(drive(1, 10), replace(other, can_id=other.can_id + 3), checks=("length",))
    assert "1 has only 0 IDs in common with 0" in caplog.text


def test_ids_that_stop_together_in_training_may_do_so_again_but_not_singly():
    def paused(seed, *can_ids):
        frames = drive(seed, 20)
        return frames[~during(frames, 8, 13, *can_ids)]

    profile = learned(paused(1, 0x200, 0x208), drive(2, 20), checks=("silence",)).profile
    rows = {row["can_id"]: row for row in profile.tables["groups"]}
    assert rows[0x200]["group"] == rows[0x208]["group"] != rows[0x210]["group"]
    assert [rows[i]["ignition"] for i in (ENGINE, LIGHTS)] == [1, 0]
    assert [rows[i]["reacts"] for i in (ENGINE, 0x300)] == [1, 0]
    events = scan(profile, paused(3, 0x200, 0x208))
    assert incidents(events) == []
    assert any(event.get("can_ids") == ["0x200", "0x208"] for event in events)
    assert incidents(scan(profile, paused(3, 0x200))) == [("0x200", "silence")]
    assert len(incidents(scan(profile, paused(3, 0x210, 0x218)))) == 1


def test_the_low_bits_of_a_short_ramp_are_no_counter():
    ramp = np.arange(COUNT) + 5000
    stream = stream_of(np.column_stack([ramp >> 8, ramp, *np.zeros((6, COUNT), int)]))
    assert list(counter.learn(stream, Calibration(ids=50))) == []
    assert len(list(counter.learn(stream, Calibration(1.0, 50)))) == 1


def test_a_full_temporary_folder_is_named(monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    with pytest.raises(PirdError, match=f"{tempfile.gettempdir()} is full; .*set TMPDIR"):
        learned(drive(1, 5))


def test_a_total_that_only_rises_may_stand_still():
    rng = np.random.default_rng(0)
    speed = 20 + 10 * np.sin(np.arange(COUNT) / 300)

    def rules(values):
        values = values.astype(int)
        stream = stream_of(np.column_stack([values >> 8, values, *np.zeros((6, COUNT), int)]))
        return list(freeze.learn(stream, Calibration(10.0)))

    assert rules(speed.cumsum()) == []
    assert rules(100 * speed + rng.integers(40, size=COUNT)) != []
