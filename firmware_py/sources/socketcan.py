"""SocketCAN, drained straight into numpy with one `recvmmsg` call for many frames."""

from __future__ import annotations

import contextlib
import ctypes
import errno
import logging
import os
import select
import socket
import struct
from dataclasses import replace
from itertools import pairwise

import numpy as np

from firmware_py import frames
from firmware_py.errors import PirdError
from firmware_py.frames import Array, FrameBatch
from firmware_py.sources.base import Delivery, Source, Unavailable

logger = logging.getLogger(__name__)

BUFFER_BYTES = 8 << 20  # the kernel doubles it, and charges about 800 bytes a frame
CAPACITY = 2048  # frames per call
CLASSIC_MTU, FD_MTU = 16, 72
MAX_NAME_BYTES = 15

# From Linux's headers, the same on x86-64 and arm64. Python's socket module lacks them.
SO_RCVBUFFORCE, SO_TIMESTAMPNS, SO_RXQ_OVFL, SO_MEMINFO = 33, 35, 40, 55
CAN_RAW_ERR_FILTER, MSG_DONTWAIT = 2, 0x40
SIOCGIFFLAGS, IFF_UP, IFF_RUNNING = 0x8913, 0x1, 0x40

FRAME = np.dtype(  # struct canfd_frame, of which struct can_frame is the start
    [("can_id", "u4"), ("length", "u1"), ("flags", "u1"), ("_", "u2"), ("data", "u1", 64)]
)
_HEADER = np.dtype(  # struct mmsghdr, on a 64-bit system
    [
        *[(name, "u8") for name in ("name", "name_size", "iov", "iov_count", "control")],
        *[("control_size", "u8"), ("flags", "u8"), ("size", "u4"), ("_", "u4")],
    ]
)
_CONTROL = np.dtype(  # the timestamp's message, then the drop count's once there has been a drop
    [("_", "V16"), ("s", "i8"), ("ns", "i8"), ("__", "V16"), ("drops", "u4"), ("___", "u4")]
)
_WORD_MASKS = (0xFF * frames.prefix_masks(frames.CLASSIC_BYTES)).view(np.uint64)[:, 0]  # by length


def open_socket(name: str) -> socket.socket:
    if len(name.encode()) > MAX_NAME_BYTES or "/" in name:
        raise PirdError(
            f"{name!r} is no SocketCAN interface; for a serial adapter add --driver slcan"
        )
    try:
        sock = socket.socket(socket.AF_CAN, socket.SOCK_RAW, socket.CAN_RAW)
    except AttributeError as error:
        raise PirdError("SocketCAN exists on Linux only; choose another --driver") from error
    except OSError as error:
        raise Unavailable(f"this kernel offers no CAN sockets ({error.strerror})") from error
    import fcntl  # not on Windows, which the refusal above is for

    try:
        request = struct.pack("16s24x", name.encode())
        (state,) = struct.unpack_from("H", fcntl.ioctl(sock, SIOCGIFFLAGS, request), 16)
        if not state & IFF_UP or not state & IFF_RUNNING:
            raise OSError(errno.ENETDOWN, "it is bus-off" if state & IFF_UP else "it is down")
        sock.setsockopt(socket.SOL_CAN_RAW, socket.CAN_RAW_FD_FRAMES, 1)
        sock.setsockopt(socket.SOL_CAN_RAW, CAN_RAW_ERR_FILTER, frames.ID_MASK)
        tune(sock)
        sock.bind((name,))
    except OSError as error:
        sock.close()
        raise Unavailable(error.strerror) from error
    return sock


def tune(sock: socket.socket, buffer_bytes: int = BUFFER_BYTES) -> None:
    """Ask for kernel timestamps, drop counts and a large buffer."""
    sock.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
    sock.setsockopt(socket.SOL_SOCKET, SO_RXQ_OVFL, 1)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, buffer_bytes)
    with contextlib.suppress(PermissionError):
        sock.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, buffer_bytes)
    if sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) < buffer_bytes:
        logger.warning("small receive buffer; run `sysctl -w net.core.rmem_max=%d`", buffer_bytes)


class SocketCan(Source):
    def __init__(self, sock: socket.socket) -> None:
        """`sock` is any tuned datagram socket that carries SocketCAN's structs."""
        self._socket = sock
        self._drops = 0
        self._frames, self._control = np.zeros(CAPACITY, FRAME), np.zeros(CAPACITY, _CONTROL)
        self._iovs = np.column_stack([_addresses(self._frames), np.full(CAPACITY, FD_MTU)])
        self._headers = np.zeros(CAPACITY, _HEADER)
        self._headers["iov"], self._headers["iov_count"] = _addresses(self._iovs), 1
        self._headers["control"] = _addresses(self._control)
        self._headers["control_size"] = _CONTROL.itemsize
        # After a sleep each numpy call costs several times its usual, so the views are made once.
        self._columns = (
            *(self._control[name] for name in ("s", "ns", "drops")),
            *(self._headers[name] for name in ("size", "control_size")),
            *(self._frames[name] for name in ("can_id", "length")),
            self._frames["data"][:, : frames.CLASSIC_BYTES].view(np.uint64)[:, 0],
        )
        self._address = ctypes.c_void_p(self._headers.ctypes.data)
        self._recvmmsg = ctypes.CDLL(None, use_errno=True).recvmmsg

    def wait(self, timeout_s: float) -> None:
        select.select([self._socket], [], [], timeout_s)

    def drain(self) -> list[Delivery]:
        count = self._recvmmsg(self._socket.fileno(), self._address, CAPACITY, MSG_DONTWAIT, None)
        if count > 0:
            return self._deliveries(count)
        if (code := ctypes.get_errno()) not in (errno.EAGAIN, errno.EINTR):
            raise Unavailable(os.strerror(code))
        # Drops are reported with the next frame queued, and the bus may have gone quiet instead.
        (drops,) = struct.unpack("32xI", self._socket.getsockopt(socket.SOL_SOCKET, SO_MEMINFO, 36))
        lost = self._lost(drops)
        return [Delivery(FrameBatch.from_rows([]), lost)] if lost else []

    def close(self) -> None:
        self._socket.close()

    def _deliveries(self, count: int) -> list[Delivery]:
        s, ns, drops, size, control_size, can_id, length, words = (c[:count] for c in self._columns)
        control_size.fill(_CONTROL.itemsize)
        t_us, can_id, length = s * frames.US + ns // 1000, can_id.copy(), np.minimum(length, 8)
        if np.count_nonzero(remote := can_id & frames.REMOTE):
            length[remote != 0] = 0
        data = (words & _WORD_MASKS.take(length)).view(np.uint8).reshape(count, -1)
        batch = FrameBatch(t_us, can_id, length, data, np.zeros(count, np.uint8))
        if np.count_nonzero(size - CLASSIC_MTU):
            batch = _with_fd_frames(batch, self._frames[:count], size == FD_MTU)
        if drops[-1] == self._drops:
            return [Delivery(batch)]
        edges = [0, *(np.flatnonzero(drops[1:] != drops[:-1]) + 1).tolist(), count]
        return [Delivery(batch[a:b], self._lost(int(drops[a]))) for a, b in pairwise(edges)]

    def _lost(self, drops: int) -> int:
        """From the kernel's running count, which wraps at 32 bits."""
        lost = (drops - self._drops) % (1 << 32)
        if lost >= 1 << 31:  # an older reading
            return 0
        self._drops = drops
        return lost


def _with_fd_frames(batch: FrameBatch, raw: Array, fd: Array) -> FrameBatch:
    batch.length[fd] = np.minimum(raw["length"][fd], frames.FD_BYTES) * (
        batch.can_id[fd] & frames.REMOTE == 0
    )
    batch.flags[fd], width = raw["flags"][fd] & 3 | frames.FD, frames.payload_width(batch.length)
    data = raw["data"][:, :width] * frames.prefix_masks(width).take(batch.length, axis=0)
    return replace(batch, data=data)


def _addresses(rows: Array) -> Array:
    return rows.ctypes.data + rows.strides[0] * np.arange(len(rows))
