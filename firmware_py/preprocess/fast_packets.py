"""Puts NMEA 2000's fast packets together, so that the checks judge messages and not fragments.

A message takes the place of the frame that ends it. Fragments are hidden from the checks only
within an allowance: past it they all show, and a flood is one again.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from firmware_py.can import nmea2000
from firmware_py.can.j1939 import pgn_of
from firmware_py.can.nmea2000 import FRAME_BYTES, INDEX_BITS, MAX_BYTES, MAX_FRAMES, TIMEOUT_US
from firmware_py.can.streams import NEVER
from firmware_py.frames import (
    CLASSIC_BYTES,
    FD_BYTES,
    US,
    Array,
    FrameBatch,
    fit_width,
    payload_width,
)
from firmware_py.model.profile import Profile

# The trained IDs that carry fast packets, and their frames a second.
FAST_PACKETS = np.dtype([("can_id", "<u4"), ("rate", "<f4")])
MAX_UNTRAINED = 1024  # IDs that are followed at a time
SPARE_RATE = 300  # frames/s: all of AIS's 75 slots a second, as position reports
RATE_MARGIN = 1.5  # on the trained rate
ID_BURST = 4 * MAX_FRAMES  # a device that is asked for its lists sends a few whole messages
BUS_BURST = 50 * 60  # the most devices on one backbone, each with its product data and its lists


class _Allowance:
    """A token bucket that can run into debt, so that it stays empty while a flood lasts."""

    __slots__ = ("_last_us", "_left", "_most", "_rate")

    def __init__(self, most: int, trained_rate: float = 0.0) -> None:
        self._most, self._rate = most, (SPARE_RATE + RATE_MARGIN * trained_rate) / US
        self._left, self._last_us = float(most), NEVER

    def covers(self, t_us: int) -> bool:
        left = min(self._left + abs(t_us - self._last_us) * self._rate, self._most) - 1
        self._left, self._last_us = max(left, -ID_BURST), t_us
        return left >= 0


@dataclass(slots=True)
class _Packet:
    """An ID's latest message, as far as it has come. Where a fragment is missing, it has the bytes
    of the message before.
    """

    allowance: _Allowance
    content: bytearray = field(default_factory=lambda: bytearray(1 + MAX_BYTES))  # its size first
    last_us: int = NEVER
    sequence: int = -1
    seen: int = 0  # a bit for each index
    whole: int = 0  # those that make it whole; 0 without its first frame
    told: bool = True  # it has been handed on
    broken: int = 0  # messages in a row that stayed unfinished

    def awaits(self, t_us: int, sequence: int, index: int) -> bool:
        return self._is_own(t_us, sequence) and bool((self.whole & ~self.seen) >> index & 1)

    def take(self, t_us: int, sequence: int, index: int, part: bytes) -> bytes | None:
        """The message that this frame ends, or cuts short."""
        place, cut = slice(index * FRAME_BYTES, (index + 1) * FRAME_BYTES), None
        is_repeat = self.seen >> index & 1
        if not self._is_own(t_us, sequence) or (is_repeat and not (index and self.whole)):
            is_open = not self.told and abs(t_us - self.last_us) <= TIMEOUT_US
            self.broken = self.broken + 1 if is_open else 0
            # One unfinished message is a lost frame. More are judged, or they could hide a forger.
            cut = self._message() if self.broken > 1 else None
            self.sequence, self.seen, self.whole, self.told = sequence, 0, 0, False
        elif is_repeat and part != self.content[place]:  # a rival's version: both are judged
            cut = None if self.told else self._message()
            self.seen, self.told = self.seen & ((1 << index) - 1), False
        self.content[place], self.last_us = part, t_us
        self.seen |= 1 << index
        if not index:
            self.whole = (1 << nmea2000.frames_for(min(part[0], MAX_BYTES))) - 1
        if self.told or not self.whole or self.whole & ~self.seen:
            return cut
        self.told = True
        return self._message()

    def _is_own(self, t_us: int, sequence: int) -> bool:
        return sequence == self.sequence and abs(t_us - self.last_us) <= TIMEOUT_US

    def _message(self) -> bytes:
        return bytes(self.content[1 : 1 + min(self.content[0], FD_BYTES)])


class Assembler:
    def __init__(self, fast: Array, trained: Collection[int]) -> None:
        """`fast` are rows of FAST_PACKETS. The frames of other `trained` IDs stay as they are."""
        self._trained = {i: _Packet(_Allowance(ID_BURST, rate)) for i, rate in fast.tolist()}
        self._plain = np.array(sorted(set(trained) - set(self._trained)), np.uint32)
        self._untrained: dict[int, _Packet] = {}
        # Apart, so that strangers who use theirs up do not get a trained ID the blame.
        self._allowances = _Allowance(BUS_BURST), _Allowance(BUS_BURST, float(fast["rate"].sum()))

    @classmethod
    def of(cls, profile: Profile) -> Assembler | None:
        """None for a bus that cannot be NMEA 2000."""
        ids = profile.ids["can_id"]
        if profile.paper or not nmea2000.may_be_spoken(ids):
            return None
        return cls(profile.tables.get("fast_packets", np.zeros(0, FAST_PACKETS)), ids.tolist())

    def __call__(self, frames: FrameBatch) -> FrameBatch:
        rows = (nmea2000.may_be_fast(frames.can_id) & (frames.length > 1)).nonzero()[0]
        if len(rows):
            own = frames.can_id[rows]
            rows = rows[~np.isin(own, self._plain) & (frames.length[rows] <= CLASSIC_BYTES)]
        if not len(rows):
            return frames
        kept, messages = np.ones(len(frames), bool), dict[int, bytes]()
        content = frames.data[rows, :CLASSIC_BYTES].tobytes()
        columns = rows.tolist(), frames.t_us[rows].tolist(), frames.can_id[rows].tolist()
        for n, (row, t_us, can_id) in enumerate(zip(*columns, strict=True)):
            frame = content[n * CLASSIC_BYTES : (n + 1) * CLASSIC_BYTES]
            hidden, message = self._read(t_us, can_id, frame)
            if message is not None:
                messages[row] = message
            kept[row] = not hidden
        return _with_payloads(frames, messages)[kept]

    def _read(self, t_us: int, can_id: int, frame: bytes) -> tuple[bool, bytes | None]:
        """Whether the frame is hidden; and if not, the message that stands for it."""
        sequence, index = divmod(frame[0], 1 << INDEX_BITS)
        packet = self._trained.get(can_id) or self._follow(can_id)
        if packet is None:
            return False, None
        is_awaited = packet.awaits(t_us, sequence, index)
        message = packet.take(t_us, sequence, index, frame[1:])
        if is_trained := can_id in self._trained:
            hidden = message is None
        else:  # no check reads its bytes, so its first frame can stand for it
            opens = not (index or message is not None)
            hidden = is_awaited or (opens and pgn_of(can_id) in nmea2000.DESCRIPTIONS)
            message = None
        # Both pay, whether or not the other has anything left.
        covered = packet.allowance.covers(t_us) & self._allowances[is_trained].covers(t_us)
        return hidden and covered, message

    def _follow(self, can_id: int) -> _Packet | None:
        if can_id not in self._untrained:
            if pgn_of(can_id) in nmea2000.SINGLE_FRAMES:
                return None
            if len(self._untrained) >= MAX_UNTRAINED:
                del self._untrained[next(iter(self._untrained))]
            self._untrained[can_id] = _Packet(_Allowance(ID_BURST))
        return self._untrained[can_id]


def _with_payloads(frames: FrameBatch, payloads: dict[int, bytes]) -> FrameBatch:
    if not payloads:
        return frames
    rows, length = list(payloads), frames.length.copy()
    length[rows] = [len(payload) for payload in payloads.values()]
    width = max(payload_width(length), frames.data.shape[1])
    padded = b"".join(payload.ljust(width, b"\0") for payload in payloads.values())
    data = np.array(fit_width(frames.data, width))
    data[rows] = np.frombuffer(padded, np.uint8).reshape(-1, width)
    return FrameBatch(frames.t_us, frames.can_id, length, data, frames.flags)


def as_judged(profile: Profile, batches: Iterable[FrameBatch]) -> Iterator[FrameBatch]:
    """The frames as the checks see them."""
    assembler = Assembler.of(profile)
    return filter(len, map(assembler, batches) if assembler else batches)


def for_messages(profile: Profile) -> Profile:
    """The profile for frames that have been through `as_judged`."""
    return replace(profile, tables={n: t for n, t in profile.tables.items() if n != "fast_packets"})
