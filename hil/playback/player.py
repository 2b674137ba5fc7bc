"""Sends a capture onto a bus at its own pace. This is the only code here that transmits."""

from __future__ import annotations

import errno
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import can
import numpy as np

from firmware_py import frames
from firmware_py.errors import PirdError
from firmware_py.frames import US, Array, FrameBatch

LISTEN_S = 1.2  # longer than the period of a parked vehicle's keep-alive frames
SEND_PATIENCE_S = 1.0
RETRY_S = 0.0002
SPIN_S = 0.0002  # a sleep overshoots by about this much
STEP = 32  # frames prepared at a time
NO_ACK = (
    "the adapter's queue stays full, so nothing on the bus acknowledges its frames; put the "
    "gateway in bench mode (`pird kit --bench`, or `listen-only off`), and check the bitrate, "
    "the wiring and both 120 ohm terminators"
)


@dataclass(frozen=True)
class Playback:
    start_s: float  # on the monotonic clock
    planned_s: float
    took_s: float
    late_s: Array  # (frames,)
    data_frames: int


def refuse_live_bus(bus: can.BusABC, name: str) -> None:
    end_s = time.monotonic() + LISTEN_S
    while (left_s := end_s - time.monotonic()) > 0:
        with _adapter_faults("listen"):
            message = bus.recv(left_s)
        if message is not None and not message.is_error_frame:
            raise PirdError(
                f"{name} carries other traffic (ID 0x{message.arbitration_id:X}), and replay sends "
                "attacks; use a bench with no vehicle on it, or --force"
            )


def play(
    bus: can.BusABC, batch: FrameBatch, speed: float, progress: Callable[[float], None]
) -> Playback:
    return play_all([(bus, batch)], speed, progress)


def play_all(
    parts: Sequence[tuple[can.BusABC, FrameBatch]], speed: float, progress: Callable[[float], None]
) -> Playback:
    """Each frame has a deadline counted from the start, so lateness never adds up."""
    parts = [(bus, own[own.can_id & frames.ERROR == 0]) for bus, own in parts]
    batch = FrameBatch.concatenate(own for _, own in parts)
    order = np.concatenate([np.maximum.accumulate(own.t_us) for _, own in parts]).argsort(
        kind="stable"
    )
    batch, lanes = batch[order], np.arange(len(parts)).repeat([len(own) for _, own in parts])[order]
    if not len(batch):
        raise PirdError("the capture holds only error frames, which cannot be sent; give another")
    due_s = (batch.t_us - batch.t_us[0]) / US / speed
    late_s = np.zeros(len(batch), np.float32)
    start_s = time.monotonic() + 0.01
    for first in range(0, len(batch), STEP):
        progress(float(due_s[first] / (due_s[-1] or 1)))
        deadlines = (start_s + due_s[first : first + STEP]).tolist()
        with _adapter_faults("send"):
            for row, message in enumerate(_messages(batch[first : first + STEP])):
                if (wait_s := deadlines[row] - time.monotonic()) > SPIN_S:
                    time.sleep(wait_s - SPIN_S)
                while time.monotonic() < deadlines[row]:
                    pass
                _send(parts[lanes[first + row]][0], message)
                late_s[first + row] = time.monotonic() - deadlines[row]
            for bus, _ in parts:
                _discard_replies(bus)
    took_s = time.monotonic() - start_s
    return Playback(start_s, float(due_s[-1]), took_s, late_s, int(batch.is_data.sum()))


def shut_down(bus: can.BusABC) -> None:
    with suppress(Exception):  # an adapter that has gone cannot be, and that was reported already
        bus.shutdown()


@contextmanager
def _adapter_faults(verb: str) -> Iterator[None]:
    try:
        yield
    except PirdError:
        raise
    except Exception as error:  # python-can, pyserial, termios and vendors each have their own
        cause = f"{error} {error.__cause__ or ''}".strip()
        raise PirdError(
            f"cannot {verb} ({cause}); check that the adapter is plugged in, and up"
        ) from error


def _messages(batch: FrameBatch) -> Iterator[can.Message]:
    columns = (batch.can_id.tolist(), batch.length.tolist(), batch.flags.tolist(), batch.data)
    for can_id, length, flags, data in zip(*columns, strict=True):
        yield can.Message(
            arbitration_id=can_id & frames.ID_MASK,
            is_extended_id=bool(can_id & frames.EXTENDED),
            is_remote_frame=bool(can_id & frames.REMOTE),
            is_fd=bool(flags & frames.FD),
            bitrate_switch=bool(flags & frames.BIT_RATE_SWITCH),
            data=data.tobytes()[:length],
        )


def _send(bus: can.BusABC, message: can.Message) -> None:
    """A full queue fails at once, whatever the timeout, so it is tried again here."""
    give_up_s = time.monotonic() + SEND_PATIENCE_S
    while True:
        try:
            return bus.send(message, SEND_PATIENCE_S)
        except can.CanError as error:
            cause = f"{error} {error.__cause__ or ''}".strip()
            full = error.error_code in (errno.ENOBUFS, errno.EAGAIN)
            if not (
                full or any(word in cause.lower() for word in ("full", "timeout", "timed out"))
            ):
                raise
            if time.monotonic() > give_up_s:
                raise PirdError(NO_ACK) from error
        time.sleep(RETRY_S)


def _discard_replies(bus: can.BusABC) -> None:
    """An slcan adapter answers every frame, and stops if nobody reads."""
    if (port := getattr(bus, "serialPortOrig", None)) is not None:
        port.reset_input_buffer()
