import numpy as np
import pytest

from firmware_py.can.streams import Streams
from firmware_py.frames import FrameBatch
from firmware_py.preprocess.senders import Senders


def contested(gaps_ms, payloads):
    """Whether the last frame of an ID with a period of 100 ms is."""
    gap_us = 1000 * np.array(gaps_ms)
    frames = FrameBatch.from_rows(zip(gap_us.cumsum(), [1] * len(gap_us), payloads, strict=True))
    known = Streams(frames, np.zeros(len(frames), int), np.arange(len(frames)))
    return bool(Senders(np.array([100_000]))(known, gap_us)[-1])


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
    assert contested([100] * 10 + [25, 25, 25, 22, 3] * 8, [b"\1"] * 50)
    assert not contested([100] * 10 + [25, 25, 25, 22, 3, 25, 25] * 6, [b"\1"] * 52)
