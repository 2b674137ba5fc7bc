import numpy as np
import pytest

from firmware_py.can.streams import Streams
from firmware_py.frames import FrameBatch
from firmware_py.preprocess.senders import Senders


def contested(gaps_ms, payloads, period_ms=100):
    """Whether the last frame is."""
    gap_us = 1000 * np.array(gaps_ms)
    frames = FrameBatch.from_rows(zip(gap_us.cumsum(), [1] * len(gap_us), payloads, strict=True))
    known = Streams(frames, np.zeros(len(frames), int), np.arange(len(frames)))
    return bool(Senders(np.array([1000 * period_ms]))(known, gap_us)[0][-1])


DOUBLED = [100] * 10 + [50] * 22


def test_an_ecu_with_a_toggle_bit_may_double_its_rate():
    assert not contested(DOUBLED, [bytes([n % 2 << 7]) for n in range(32)])


def test_copies_just_behind_each_frame_are_a_second_sender():
    assert contested([100] * 10 + [98, 2] * 7, [b"\1"] * 24)


@pytest.mark.parametrize(("length", "byte"), [(8, 3), (64, 40)])
def test_a_bit_that_begins_to_alternate_is_a_second_sender(length, byte):
    payloads = [(n % 2 * (n > 9) << 8 * byte).to_bytes(length, "little") for n in range(32)]
    assert contested(DOUBLED, payloads)


def test_a_reading_that_begins_to_dither_is_not():
    noise = np.random.default_rng(0).integers(2, size=22).tolist()
    assert not contested(DOUBLED, [bytes([value]) for value in [0] * 10 + noise])


def test_a_faster_second_sender_shows_once_in_each_period():
    true, forged = b"\1", b"\x7f"
    payloads = [true] * 10 + [forged, forged, forged, true, forged] * 8
    assert contested([100] * 10 + [25, 25, 25, 22, 3] * 8, payloads)
    assert not contested([100] * 10 + [25, 25, 25, 22, 43] * 8, payloads)
    assert contested([50] * 10 + [25, 22, 3] * 8, [true] * 34, period_ms=50)


def test_an_ecu_that_speeds_up_behind_batched_timestamps_is_one_sender():
    assert not contested([100] * 10 + [25, 25, 25, 25, 0] * 8, [b"\1"] * 50)
    assert not contested([50] * 10 + [25, 25, 25, 25, 0] * 8, [b"\1"] * 50, period_ms=50)
