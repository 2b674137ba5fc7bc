"""A null-modem cable made of two ptys, to stand in for a CAN bus or a serial line."""

from __future__ import annotations

import contextlib
import os
import select
import threading
import tty


class Wire:
    """What is written to one of `ends` can be read from the other."""

    def __init__(self) -> None:
        pairs = [os.openpty(), os.openpty()]
        self._masters = [master for master, _ in pairs]
        self._slaves = [slave for _, slave in pairs]  # held open, so that users may come and go
        for master, slave in pairs:
            tty.setraw(slave)
            os.set_blocking(master, False)
        self.ends = tuple(os.ttyname(slave) for slave in self._slaves)
        self._closing = False
        self._thread = threading.Thread(target=self._carry, name="wire", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing = True
        self._thread.join()
        for descriptor in self._masters + self._slaves:
            os.close(descriptor)

    def _carry(self) -> None:
        other = dict(zip(self._masters, reversed(self._masters), strict=True))
        held = dict.fromkeys(self._masters, b"")  # for each master, what it has yet to be given
        while not self._closing:
            readers = [master for master in held if len(held[other[master]]) < 1 << 20]
            readable, _, _ = select.select(readers, [m for m in held if held[m]], [], 0.05)
            for master in readable:
                held[other[master]] += os.read(master, 1 << 16)
            for master in [m for m in held if held[m]]:
                with contextlib.suppress(BlockingIOError):
                    held[master] = held[master][os.write(master, held[master]) :]
