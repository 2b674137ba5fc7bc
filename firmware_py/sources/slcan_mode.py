"""Opens an slcan adapter's channel in its silent mode, which depends on the firmware.

LAWICEL's has `L`, and answers each command with CR or, to refuse it, BELL. CANable's has `M1` and
then `O`, and answers only `V`, with the address of its source. On LAWICEL's, `M` sets a filter.
"""

from __future__ import annotations

import re
import time
from typing import Any, NamedTuple

from firmware_py.sources.base import NotSilent

ANSWER_S = 0.25  # a USB serial chip holds an answer back for 16 ms, and a busy host for longer
POLL_S = 0.005
BELL = b"\a"
REMEDY = "in a vehicle use an adapter that confirms it, and on a bench add --bench"

_CANABLE = re.compile(rb"canable[^\r]*\r", re.IGNORECASE)
_VERSION = re.compile(rb"[Vv][0-9A-Za-z]{4}\r|" + _CANABLE.pattern, re.IGNORECASE)
_DONE = re.compile(rb"(?:^|\r)\r")  # an empty line, and not the end of a frame
_FRAME = re.compile(rb"[trdbTRDBx][0-9A-Fa-f]{4,}\r")
_ANY_ANSWER = re.compile(_DONE.pattern + b"|" + BELL)
_ANSWER_OR_FRAME = re.compile(_ANY_ANSWER.pattern + b"|" + _FRAME.pattern)


class Opened(NamedTuple):
    received: bytes = b""  # frames may be among it
    not_silent: str | None = None
    undo: bytes = b""  # for the end: a mode that stayed set would stop the next program's sending


def open_silently(port: Any, name: str, or_not_at_all: bool) -> Opened:
    """`O` alone acknowledges frames, so it is sent only when nothing else can open the channel."""
    identity = _ask(port, b"C\rV\r", _VERSION)  # its answer follows those to all earlier commands
    if _CANABLE.search(identity) and BELL not in _ask(port, b"M1\r", _ANY_ANSWER):
        port.write(b"O\r")
        # In some versions of that firmware, `O` sets the normal mode again.
        why = "CANable's slcan firmware was given M1, which some of its versions ignore"
        return Opened(b"", _unconfirmed(name, why), b"C\rM0\r")
    answer = _ask(port, b"L\r", _ANSWER_OR_FRAME)
    if BELL in answer:
        return _open_anyway(port, name, "refuses the listen-only command L", or_not_at_all)
    it_answers = _VERSION.search(identity) or _ANY_ANSWER.search(identity)
    if it_answers and _DONE.search(answer):
        return Opened(answer)
    if _ANSWER_OR_FRAME.search(answer):
        return Opened(identity + answer, _unconfirmed(name, "it does not answer the command L"))
    if it_answers:
        return _open_anyway(port, name, "ignores the listen-only command L", or_not_at_all)
    port.write(b"M1\rO\r")  # CANable's forerunner has no `V`. A channel that `L` opened stays so.
    return Opened(identity + answer, _unconfirmed(name, "it answers no command"), b"C\rM0\r")


def _open_anyway(port: Any, name: str, why: str, or_not_at_all: bool) -> Opened:
    if or_not_at_all:
        raise NotSilent(f"{name} {why}, so it stays closed; check the bitrate, or use another")
    port.write(b"O\r")
    return Opened(b"", f"{name} {why}, so it acknowledges frames; in a vehicle use another adapter")


def _unconfirmed(name: str, why: str) -> str:
    return f"the silence of {name} is unconfirmed: {why}; {REMEDY}"


def _ask(port: Any, commands: bytes, answer: re.Pattern[bytes]) -> bytes:
    """All that comes until the answer does, or the time is up."""
    port.write(commands)
    heard, give_up_s = b"", time.monotonic() + ANSWER_S
    while not answer.search(heard) and time.monotonic() < give_up_s:
        time.sleep(POLL_S)
        heard += port.read(port.in_waiting)
    return heard
