"""Finds the field that says which of several layouts a frame has."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from firmware_py.can.fields import Field
from firmware_py.frames import Array

SAMPLE_FRAMES = 1024
MAX_PAGES = 32
MIN_FRAMES_A_PAGE = 8
MIN_SHARE_SWITCHING = 0.2  # of the frames; a field that stays put is a mode
MIN_FLIPS = 0.3  # bits a frame, in a byte that carries different signals in turn
MAX_FLIPS_LEFT = 0.7  # of those, when a frame is compared with the last of its page
MIN_PAGE_DISTANCE = 16  # more than a counter in the same byte makes
NOISY_FLIPS = 3  # a random byte has 4
MIN_SHARE_IN_TURN = 0.6
NEARLY = 0.95

_BITS_SET = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1).sum(axis=1)


class Multiplexer(NamedTuple):
    field: Field
    paged: Array  # (bytes,) which depend on it


def find_multiplexer(data: Array) -> Multiplexer | None:
    """From consecutive payloads. Other bytes change far less between frames of one page."""
    data = data[-SAMPLE_FRAMES:]
    if len(data) < 2 * MIN_FRAMES_A_PAGE:
        return None
    flips = _flips(data)
    found = []
    for byte in (flips >= MIN_SHARE_SWITCHING).nonzero()[0].tolist():
        for shift, width in _subfields(data[:, byte]):
            page = data[:, byte] >> shift & (1 << width) - 1
            pages = np.count_nonzero(np.bincount(page))
            switching = np.mean(page[1:] != page[:-1]) >= MIN_SHARE_SWITCHING
            if not switching or pages > min(MAX_PAGES, len(data) / MIN_FRAMES_A_PAGE):
                continue
            order = page.argsort(kind="stable")
            left = _flips(data[order], np.diff(page[order]) == 0)
            paged = (flips >= MIN_FLIPS) & (left <= MAX_FLIPS_LEFT * flips)
            paged[byte] = False
            if _carries_signals(data[order][:, paged], page[order]) and _is_regular(page):
                field = Field.within_byte(8 * byte + shift, width)
                saved = (flips - left)[paged].sum() + flips[byte] - left[byte]
                # A number's low byte may flip as much within a page as between two.
                paged |= (flips >= NOISY_FLIPS) & (np.convolve(paged, [1, 1, 1])[1:-1] > 0)
                paged[byte] = False
                rank = pages, bool(left[byte] >= NOISY_FLIPS / 2), int(page.max()), byte, -width
                found.append((saved, rank, Multiplexer(field, paged)))
    best = max((saved for saved, *_ in found), default=0)
    good = [(rank, multiplexer) for saved, rank, multiplexer in found if saved >= NEARLY * best]
    return min(good, key=lambda pair: pair[0])[1] if good else None


def _subfields(byte: Array) -> list[tuple[int, int]]:
    """(shift, width) of each run of bits that begins and ends with one that moves."""
    flipped = int(np.bitwise_or.reduce(byte ^ byte[0]))
    moving = [bit for bit in range(8) if flipped >> bit & 1]
    return [(low, high - low + 1) for low in moving for high in moving if high >= low]


def _carries_signals(data: Array, page: Array) -> bool:
    """Both are sorted by page. One byte that follows a counter is a checksum, unless it creeps."""
    steps = np.abs(np.diff(data.astype(int), axis=0))[np.diff(page) == 0]
    creeps = 0 < np.count_nonzero(steps) < steps.size / 2 and np.mean(steps[steps > 0] == 1) > 0.9
    return data.shape[1] > 1 or bool(creeps and np.ptp(data) > MIN_PAGE_DISTANCE)


def _is_regular(page: Array) -> bool:
    """Pages come in turn, so each comes back within a round or two. A noisy reading does not."""
    order = page.argsort(kind="stable")
    waits = np.diff(order)[np.diff(page[order]) == 0]
    counts = np.bincount(page)[page[order][1:][np.diff(page[order]) == 0]]
    in_turn = np.abs(waits * counts / len(page) - 1) <= 0.5
    return bool(in_turn.sum() > MIN_SHARE_IN_TURN * len(waits))


def _flips(data: Array, counted: Array | slice = slice(None)) -> Array:
    """(bytes,) the mean number of bits that flip from one row to the next."""
    flips = _BITS_SET[(data[1:] ^ data[:-1])[counted]]
    mean: Array = flips.sum(axis=0) / max(len(flips), 1)
    return mean
