"""slcan adapters on ptys, each with the commands and answers of one kind of firmware."""

import contextlib
import os
import threading
import time

from tests.live import Pty


class Adapter(Pty):
    """Answers nothing, and knows only `O` and `C`. `modes` are those that it was opened in."""

    def __init__(self, path):
        super().__init__(path)
        self.commands, self.modes, self.is_open, self._plugged = [], [], False, True
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def answer(self, command):
        if command == "O":
            self.open("acknowledging")
        self.is_open &= command != "C"
        return ""

    def open(self, mode):
        if not self.is_open:
            self.modes.append(mode)
        self.is_open = True

    def unplug(self):
        self._plugged = False
        self._thread.join()
        super().unplug()

    def _serve(self):
        while self._plugged:
            for command in self.read().decode().split("\r")[len(self.commands) : -1]:
                with contextlib.suppress(BlockingIOError):
                    os.write(self.master, self.answer(command).encode())
                self.commands.append(command)
            time.sleep(0.002)


class Cantact(Adapter):
    silent = False

    def answer(self, command):
        if command[:1] == "M" and not self.is_open:
            self.silent = command == "M1"
        if command == "O" and self.silent:
            self.open("silent")
        return super().answer(command)


class Canable(Cantact):
    def answer(self, command):
        version = "9fddea4 github.com/normaldotcom/canable-fw.git\r"
        return version if command == "V" else super().answer(command)


class Lawicel(Adapter):
    opens = "OL"

    def answer(self, command):
        if command in ("V", ""):
            return "V1011\r" if command else "\r"
        if (command == "C") != self.is_open or command[0] not in "CS" + self.opens:
            return "\a"
        if command == "L":
            self.open("silent")
        return super().answer(command) + "\r"


class WithoutListenOnly(Lawicel):
    opens = "O"


class IgnoresListenOnly(Lawicel):
    def answer(self, command):
        return "" if command == "L" else super().answer(command)
