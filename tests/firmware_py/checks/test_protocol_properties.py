"""Whatever the traffic, the decoders never raise, stay bounded, and ignore how it is cut."""

import pickle
from dataclasses import replace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from firmware_py.can.recent import Recent
from firmware_py.can.services import SERVICES
from firmware_py.checks import CHECKS
from firmware_py.engine import Engine
from firmware_py.frames import EXTENDED, FrameBatch
from firmware_py.preprocess.router import Router
from tests.support import scan

PROTOCOLS = ("diagnostics", "j1939")
FORMATS = (0x00, 0xC3, 0xC9, 0xCE, 0xD8, 0xD9, 0xDA, 0xDB, 0xDF, 0xE3, 0xE8, 0xEA, 0xEB, 0xEC, 0xEE)
TELLING = [*range(9), 16, 17, 19, 32, 33, 48, 0x7F, 0x78, 0xCC, 0xFE, 0xFF]
TELLING += [service & 0xFF | answer for service in SERVICES for answer in (0, 0x40)]

addresses = st.sampled_from([0, 0xF9, 0xFE, 0xFF])
ids = st.sampled_from([0x550, 0x551, 0x6F1, 0x720, 0x7DF, 0x7E0, 0x7E8]) | st.builds(
    lambda pf, to, by: EXTENDED | 0x18 << 24 | pf << 16 | to << 8 | by,
    *(st.sampled_from(FORMATS), addresses, addresses),
)
payloads = st.builds(
    lambda start, size: bytes(start).ljust(64, b"\0")[:size],
    st.lists(st.sampled_from(TELLING[:9]) | st.sampled_from(TELLING), max_size=8),
    st.sampled_from([0, 1, 2, 3, 7, 8, 8, 8, 8, 12, 64]),
)
gaps_us = st.sampled_from([0, 300, 30_000, 900_000])


@given(st.lists(st.tuples(gaps_us, ids, payloads), min_size=40, max_size=120), st.integers(1, 9))
def test_any_frames_give_the_same_events_however_they_are_cut(profile, rows, size):
    times = np.cumsum([gap_us for gap_us, _, _ in rows]).tolist()
    frames = FrameBatch.from_rows((t, *row[1:]) for t, row in zip(times, rows, strict=True))
    own = replace(profile, checks=PROTOCOLS)
    assert list(Engine(own).scan(frames.split(size))) == scan(own, frames)


def hostile(rng, number, count=2000):
    """Sessions that open and never end, on ever new IDs and addresses, with some noise."""
    starts = [
        "1014 2E F190",
        "02 1101",
        "02 2701",
        "01 55",
        "03 7F 22 31",
        "FF00",
        "10 1C00 04",
        "11 FF09",
    ]
    data = np.array([list(bytes.fromhex(s).ljust(8, b"\0")) for s in starts], np.uint8)
    data = data[rng.integers(len(starts), size=count)]
    noise = rng.random(data.shape) < 0.1
    data[noise] = rng.choice(TELLING, noise.sum())
    wide = (
        EXTENDED | 0x18 << 24 | rng.choice(FORMATS, count) << 16 | rng.integers(1 << 16, size=count)
    )
    can_id = np.where(rng.random(count) < 0.3, rng.integers(0x400, 0x800, count), wide)
    t_us = number * 10**6 + 120 * np.arange(count)  # the quota of messages is for a second
    return FrameBatch(
        t_us, can_id.astype(np.uint32), np.full(count, 8, np.uint8), data, 0 * data[:, 0]
    )


def test_state_stays_bounded_under_hostile_traffic(profile):
    router, rng, sizes = Router(profile.ids), np.random.default_rng(0), []
    checks = [CHECKS[name](profile) for name in PROTOCOLS]
    for number in range(40):
        traffic = router(hostile(rng, number))
        assert sum(len(list(check.flag(traffic))) for check in checks)
        if number in (19, 39):
            sizes.append(len(pickle.dumps((router, checks))))
    assert sizes[1] < 1.05 * sizes[0] < 2 << 20


@given(st.lists(st.tuples(st.integers(0, 20), st.integers(0, 30)), max_size=60))
def test_recent_keeps_the_newest_entries_that_are_young_enough(puts):
    recent, kept, now = Recent(5, 40), {}, 0
    for key, step in puts:
        now += step
        recent.put(key, now, step)
        kept = {k: t for k, t in kept.items() if k != key} | {key: now}
        kept = {k: t for k, t in list(kept.items())[-5:] if now - t <= 40}
        assert (list(recent.keys(now)), len(recent)) == (list(kept), len(kept))
