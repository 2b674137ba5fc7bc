"""Hands each of the network's management frames to the rule that reads it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from firmware_py.can import j1939
from firmware_py.can.j1939 import PRIORITY_BITS, Message
from firmware_py.can.quota import Quota
from firmware_py.can.streams import NEVER
from firmware_py.checks.base import Check, Flags
from firmware_py.checks.protocol.findings import Finding, Findings, Habit, as_flags, overrun
from firmware_py.checks.protocol.j1939.claims import Claims
from firmware_py.checks.protocol.j1939.commands import PGN_BYTES, Commands
from firmware_py.checks.protocol.j1939.habits import LAYOUT, Doubts, Kind, is_sound
from firmware_py.checks.protocol.j1939.transport import Transport
from firmware_py.frames import EXTENDED, Array, FrameBatch
from firmware_py.model.moments import GLOBAL_ID
from firmware_py.model.profile import Profile
from firmware_py.preprocess.conditions import FOR_EVER, SETTLE_US
from firmware_py.preprocess.traffic import Traffic

MAX_MESSAGES = 600  # in a second: every address may be asked for its claim, and give it

_STREAMED = (j1939.TSC1, j1939.TP_DATA, j1939.ETP_DATA, j1939.DM16)  # lawfully, at any rate
_CLEAR_TO_SEND = bytes([17])  # which may come for each packet


def messages_in(frames: FrameBatch, from_us: int = NEVER) -> list[Message]:
    rows = (j1939.is_command(frames.can_id) & (frames.t_us >= from_us)).nonzero()[0]
    if not len(rows):
        return []
    own = frames[rows]
    content, width = own.data.tobytes(), own.data.shape[1]
    columns = zip(
        rows.tolist(), own.t_us.tolist(), own.can_id.tolist(), own.length.tolist(), strict=True
    )
    return [
        Message(at, t_us, can_id, content[row * width : row * width + length])
        for row, (at, t_us, can_id, length) in enumerate(columns)
    ]


class Network:
    """The rules for all but claims, which need no more than the frames."""

    def __init__(self, rows: Sequence[Habit], trained: Array) -> None:
        limits = {Kind(kind): value for can_id, kind, value in rows if can_id == GLOBAL_ID}
        self.findings = Findings({(i & ~PRIORITY_BITS, kind, value) for i, kind, value in rows})
        doubts, self._quota = Doubts(trained.tolist()), Quota(MAX_MESSAGES)
        commands, transport = (
            Commands(self.findings, doubts, limits),
            Transport(self.findings, doubts),
        )
        self._readers: dict[int, Callable[[Message], None]] = {
            j1939.TSC1: commands.take_tsc1,
            j1939.TP_CONTROL: transport.take_control,
            j1939.TP_DATA: transport.take_packet,
            **dict.fromkeys((j1939.REQUEST, j1939.REQUEST_2), commands.take_request),
            **dict.fromkeys((j1939.ACKNOWLEDGEMENT, j1939.DM15), commands.take_answer),
            **dict.fromkeys((j1939.DM7, j1939.DM13, j1939.DM14, j1939.DM22), commands.take_command),
        }

    def read(
        self, frames: FrameBatch, also: Callable[[int, Message], None]
    ) -> list[tuple[int, Finding]]:
        """`also` is shown each message, after its PGN."""
        for message in messages_in(frames, self._quota.closed_until_us):
            if message.t_us < self._quota.closed_until_us:
                continue
            pgn, before = message.can_id >> 8 & 0xFF00, self.findings.count
            if reader := self._readers.get(pgn):
                reader(message)
            also(pgn, message)
            clears = pgn == j1939.TP_CONTROL and message.data[:1] == _CLEAR_TO_SEND
            costly = not (pgn in _STREAMED or clears) or self.findings.count > before
            if costly and self._quota.spend(message.t_us, message.can_id, 1):
                storm = overrun("J1939 management", MAX_MESSAGES, self._quota.sender)
                self.findings.add(message.position, storm)
        return self.findings.take()


class J1939(Check):
    name = "j1939"
    needs = "a bus that speaks J1939"
    protects = "bus"
    notices = ("new_serial",)
    long_memory = True
    layout = LAYOUT

    @classmethod
    def is_sound(cls, rows: Array) -> bool:
        return is_sound(rows)

    def __init__(self, profile: Profile) -> None:
        rows, ids = profile.tables[self.name].tolist(), profile.ids["can_id"]
        learned = (ids & EXTENDED != 0) & (profile.ids["frames"] > 0)  # not only from a clip
        self._source = np.where(learned, ids & 0xFF, j1939.EVERYONE)
        self._network = Network(rows, ids) if rows else None
        self._expected = np.zeros(len(ids), bool)  # at the latest poll
        self._first_us = np.full(len(ids), FOR_EVER)  # of each ID's frames since the bus woke
        if self._network:
            self._claims = Claims(self._network.findings, rows, set(self._source.tolist()))

    def flag(self, traffic: Traffic) -> Iterator[Flags]:
        if self._network is None:
            return iter(())
        np.minimum.at(self._first_us, traffic.known.slot, traffic.known.frames.t_us)

        def take_claim(pgn: int, message: Message) -> None:
            if pgn == j1939.ADDRESS_CLAIM:
                poll = int(traffic.polls.searchsorted(message.position, side="right"))
                expected = traffic.expected[poll - 1] if poll else self._expected
                own, awake = self._source == message.source, bool(traffic.awake[message.position])
                starting = (message.t_us - self._first_us[own] < SETTLE_US).all()
                self._claims.take(message, bool(expected[own].any()), awake, bool(starting))
            elif pgn == j1939.REQUEST and message.number(0, PGN_BYTES) == j1939.ADDRESS_CLAIM:
                self._claims.note_request(message)

        found = self._network.read(traffic.frames, take_claim)
        if len(traffic.polls):
            self._expected = traffic.expected[-1]
        return as_flags(found)
