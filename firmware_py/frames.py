"""The frame batch: CAN frames as numpy columns, in the order they arrived."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import can

Array = NDArray[Any]

# The top bits of `can_id`, and the bits of `flags`, are those of Linux's <linux/can.h>.
EXTENDED = 0x8000_0000
REMOTE = 0x4000_0000
ERROR = 0x2000_0000
ID_MASK = 0x1FFF_FFFF
MAX_STANDARD_ID = 0x7FF
# No frame: a log says that its recorder lost some here. The data is their number, or 0 if unknown.
LOSS, LOSS_BYTES = ERROR | ID_MASK, 4
BIT_RATE_SWITCH, ERROR_PASSIVE, FD = 1, 2, 4

CLASSIC_BYTES = 8
FD_BYTES = 64
FD_LENGTHS = (*range(9), 12, 16, 20, 24, 32, 48, 64)  # by DLC
US = 1_000_000  # microseconds in a second


@dataclass(frozen=True, slots=True)
class FrameBatch:
    """Frames of one bus. Payloads are 8 wide until a longer one needs 64."""

    t_us: Array  # (frames,) int64
    can_id: Array  # (frames,) uint32, with EXTENDED, REMOTE and ERROR
    length: Array  # (frames,) uint8
    data: Array  # (frames, 8 or 64) uint8, zero past `length`
    flags: Array  # (frames,) uint8: FD, BIT_RATE_SWITCH, ERROR_PASSIVE

    def __len__(self) -> int:
        return len(self.t_us)

    def __getitem__(self, rows: slice | Array) -> FrameBatch:
        columns = (self.t_us, self.can_id, self.length, self.data, self.flags)
        if isinstance(rows, slice):
            return FrameBatch(*[column[rows] for column in columns])
        index = rows.nonzero()[0] if rows.dtype == bool else rows
        return FrameBatch(*[column.take(index, axis=0) for column in columns])

    @property
    def is_data(self) -> Array:
        """True for every frame that is neither a remote nor an error frame."""
        is_data: Array = (self.can_id & (REMOTE | ERROR)) == 0
        return is_data

    def split(self, size: int) -> Iterator[FrameBatch]:
        """Cut into consecutive batches of at most `size` frames."""
        return (self[start : start + size] for start in range(0, len(self), size))

    def split_by_time(self, span_us: int) -> Iterator[FrameBatch]:
        """Cut into the non-empty batches that a reader polling every `span_us` would get."""
        cuts = np.flatnonzero(np.diff(self.t_us // span_us)) + 1
        edges = [0, *cuts.tolist(), len(self)] if len(self) else []
        return (self[start:end] for start, end in pairwise(edges))

    @classmethod
    def from_rows(cls, rows: Iterable[tuple[int, int, bytes]]) -> FrameBatch:
        """Build a batch from (t_us, can_id, payload); a payload over 8 bytes makes an FD frame."""
        times, ids, payloads = tuple(zip(*rows, strict=True)) or ((), (), ())
        length = np.array([len(payload) for payload in payloads], np.uint8)
        width = payload_width(length)
        padded = bytearray().join(bytes(payload).ljust(width, b"\0") for payload in payloads)
        return cls(
            np.array(times, np.int64),
            np.array(ids, np.uint32),
            length,
            np.frombuffer(padded, np.uint8).reshape(-1, width),
            np.where(length > CLASSIC_BYTES, FD, 0).astype(np.uint8),
        )

    @classmethod
    def from_messages(cls, messages: Sequence[can.Message]) -> FrameBatch:
        """Build a batch from python-can's messages."""
        batch = cls.from_rows(
            (round(m.timestamp * US), message_id(m), bytes(m.data[:FD_BYTES])) for m in messages
        )
        batch.flags[:] |= np.array([message_flags(m) for m in messages], np.uint8)
        return batch

    @classmethod
    def concatenate(cls, batches: Iterable[FrameBatch]) -> FrameBatch:
        parts = list(batches) or [cls.from_rows([])]
        width = max(part.data.shape[1] for part in parts)
        return cls(
            np.concatenate([part.t_us for part in parts]),
            np.concatenate([part.can_id for part in parts]),
            np.concatenate([part.length for part in parts]),
            np.concatenate([fit_width(part.data, width) for part in parts]),
            np.concatenate([part.flags for part in parts]),
        )


def payload_width(length: Array) -> int:
    """The width of the `data` column that holds payloads of these lengths."""
    return FD_BYTES if length.max(initial=0) > CLASSIC_BYTES else CLASSIC_BYTES


@functools.cache
def prefix_masks(width: int) -> Array:
    """(width + 1, width) uint8, read-only: row n has n ones, and then zeros."""
    masks = np.tri(width + 1, width, -1, np.uint8)
    masks.flags.writeable = False
    return masks


def fit_width(data: Array, width: int) -> Array:
    """Cut payloads, or pad them with zeros, to `width` bytes."""
    missing = width - data.shape[-1]
    if missing <= 0:
        return np.ascontiguousarray(data[..., :width])
    return np.concatenate([data, np.zeros((*data.shape[:-1], missing), np.uint8)], axis=-1)


def make_id(number: int, extended: bool) -> int:
    """A number too large for 11 bits is an extended ID, however it was written."""
    return number | EXTENDED if extended or number > MAX_STANDARD_ID else number


def format_id(can_id: int) -> str:
    """`0x6E0` for an 11-bit ID, `0x000006E0` for a 29-bit one."""
    return f"0x{can_id & ID_MASK:0{8 if can_id & EXTENDED else 3}X}"


def parse_id(text: str) -> int:
    """The reverse of `format_id`; `0x` is optional. Raises ValueError."""
    digits = text.strip().lower().removeprefix("0x")
    if not re.fullmatch(r"[0-9a-f]{1,8}", digits) or int(digits, 16) > ID_MASK:
        raise ValueError(f"{text!r} is not a CAN ID such as 0x6E0")
    return make_id(int(digits, 16), len(digits) == 8)


def message_flags(message: can.Message) -> int:
    extras = (
        BIT_RATE_SWITCH * message.bitrate_switch | ERROR_PASSIVE * message.error_state_indicator
    )
    return FD | extras if message.is_fd else 0


def message_id(message: can.Message) -> int:
    number = message.arbitration_id & ID_MASK
    if message.is_error_frame:
        return number | ERROR
    return make_id(number, message.is_extended_id) | REMOTE * message.is_remote_frame
