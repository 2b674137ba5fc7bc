"""A gateway process, and the means to feed it and to read it."""

import json
import os
import socket
import subprocess
import threading
import time
import tty

from hil.rig import standin
from hil.rig.processes import child_environment
from tests.support import eventually, notices, of_kind


class Process:
    """Collects the JSON lines that it prints."""

    def __init__(self, words, env=None, read=True):
        environment = {**child_environment(), **(env or {})}
        self.popen = subprocess.Popen(words, env=environment, stdout=subprocess.PIPE)
        self.lines, self.events = [], []
        self._reader = threading.Thread(target=self._read if read else None, daemon=True)
        self._reader.start()

    def _read(self):
        for line in self.popen.stdout:
            self.lines.append(line)
            self.events.append(json.loads(line))

    def ready(self):
        eventually(lambda: of_kind(self.events, "status"))
        return self

    def noticed(self, reason, count=1):
        eventually(lambda: notices(self.events).count(reason) >= count)

    def counted(self, frames):
        eventually(
            lambda: (
                sum(of_kind(self.events, "status")[-1][k] for k in ("frames", "dropped")) >= frames
            )
        )

    def stop(self):
        self.popen.terminate()
        assert self.popen.wait(20) == 0
        self._reader.join(5)
        return self.events


class Pty:
    """A device that can be plugged in at a path, and pulled out."""

    def __init__(self, path):
        self.path = path
        self.master, self._slave = os.openpty()
        tty.setraw(self._slave)
        os.set_blocking(self.master, False)
        path.symlink_to(os.ttyname(self._slave))
        self.received = b""

    def read(self):
        try:
            while True:
                self.received += os.read(self.master, 1 << 16)
        except BlockingIOError:
            return self.received

    def send(self, batch):
        """As an slcan adapter would. Frames are lost while the pty is full."""
        for can_id, length, data in zip(
            batch.can_id.tolist(), batch.length, batch.data, strict=True
        ):
            head = f"T{can_id & 0x1FFFFFFF:08X}" if can_id >> 31 else f"t{can_id:03X}"
            try:
                os.write(self.master, f"{head}{length}{bytes(data[:length]).hex()}\r".encode())
            except BlockingIOError:
                break

    def unplug(self):
        self.path.unlink()
        os.close(self.master)
        os.close(self._slave)


class Udp:
    """The far end of `hil.rig.standin`'s socket."""

    def __init__(self):
        self.port = standin.free_port()
        self.socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)

    def send(self, batch):
        for datagram in standin.datagrams(batch):
            self.socket.sendto(datagram, (standin.LOOPBACK, self.port))


def play(bus, frames, actions=()):
    """Send in real time. Each of `actions` is (seconds, function)."""
    actions, started = list(actions), time.monotonic()
    for batch in frames.split_by_time(2000):
        due_s = (batch.t_us[-1] - frames.t_us[0]) / 1e6
        time.sleep(max(0, started + due_s - time.monotonic()))
        while actions and actions[0][0] <= due_s:
            actions.pop(0)[1]()
        bus.send(batch)
