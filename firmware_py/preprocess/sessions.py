"""Reads diagnostic sessions: which frames belong to one, what they ask, and what is answered.

A frame belongs by what it holds, and not by its ID alone. Any other frame on such an ID is judged
like one on any other ID.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from firmware_py.can import gmlan, isotp, j1939, services
from firmware_py.can.quota import Quota
from firmware_py.can.recent import Recent
from firmware_py.can.services import AGREED, PENDING, SERVICES, XCP, XCP_CONNECT
from firmware_py.frames import CLASSIC_BYTES, FD_BYTES, US, Array, FrameBatch

MAX_IDS = 512  # of each kind of thing that is remembered
MAX_XCP_LINKS = 16
MAX_MESSAGES = 1000  # in a second: a request and its answer every 2 ms
# In messages, by the time taken: one of an exchange that only reads, and a frame that is none.
READ_COST, FRAME_COST = 1 / 3, 0.1
ANSWER_US = 5 * US  # the longest that an ECU may take, once it has asked for time
TALK_US = 5 * US  # after this long without a message, an ECU ends the session
XCP_LINK_US = 3600 * US
# Frames that may follow a message: the largest classic one, in case its first frame was lost.
SPARE_FRAMES = 600
MAX_READ_BYTES = 255  # of a request that only reads
MAX_PROBE_BYTES = 2  # a service and a sub-function
FIRST_XCP_COMMAND, XCP_REFUSAL, XCP_AGREEMENT, FIRST_XCP_ANSWER = 0xC0, 0xFE, 0xFF, 0xFC
XCP_VERSIONS = b"\x01\x01"  # of the protocol and of its transport, which end a CONNECT's answer

_MANAGEMENT = j1939.PgnFilter(*j1939.MANAGEMENT)
_IS_SERVICE = np.array(
    [
        n in SERVICES or n - services.POSITIVE in SERVICES or n == services.NEGATIVE
        for n in range(256)
    ]
)


@dataclass(frozen=True, eq=False)
class Request:
    position: int
    t_us: int
    can_id: int
    data: bytes
    service: int
    start: isotp.Start
    sound: bool  # the service is known, and the length is one of its own

    @cached_property
    def subject(self) -> bytes:
        return services.subject(self.service, self.start.head)

    @cached_property
    def harm(self) -> services.Harm | None:
        return services.harm_of(self.service, self.start.head, self.start.size)

    @property
    def readings(self) -> tuple[services.Reading, ...]:
        return services.readings(self.service, self.start.head, self.start.size)

    @property
    def harm_if_agreed(self) -> services.Harm | None:
        return self.harm or services.makers_harm(self.service, self.start.head)


class Answer(NamedTuple):
    position: int
    t_us: int
    can_id: int
    code: int  # AGREED, PENDING or why not
    request: Request | None
    mistaken: bool = False  # it answers a request that differs from that one in a single bit
    is_bare: bool = False  # it is the one byte of its service


class Talk(NamedTuple):
    """A batch's share of the sessions."""

    member: Array  # (frames,) the frame belongs to one
    messages: list[Request | Answer]
    overruns: list[tuple[int, int, int | None]]  # where a quota ran out, its size, and its sender


@dataclass
class _Talker:
    """An ID that has begun a message of late."""

    offset: int
    owed: int  # bytes of that message that are still to come
    spare: int  # frames
    request: Request | None = None  # that message, once its second frame has come


def may_talk(ids: Array) -> Array:
    """A trained ID on a schedule is an ordinary message, or a fitted tester's heartbeat."""
    free = (ids["period_us"] == 0) | (ids["can_id"] >= isotp.FIRST_MAKERS_ID)
    may: Array = isotp.in_usual_range(ids["can_id"]) & free
    return may


class Sessions:
    def __init__(self, ids: Array) -> None:
        self._examined = may_talk(ids)
        self._talkers: Recent[int, _Talker] = Recent(MAX_IDS, TALK_US)
        self._paired: Recent[int, bool] = Recent(MAX_IDS, TALK_US)  # it answered, or was answered
        self._by_id: Recent[int, Request] = Recent(MAX_IDS, ANSWER_US)
        # By service and subject; and with None for the subject, the service's latest.
        self._by_service: Recent[tuple[int, bytes | None], Request] = Recent(MAX_IDS, ANSWER_US)
        self._xcp: Recent[int, int] = Recent(2 * MAX_XCP_LINKS, XCP_LINK_US)  # to the command ID
        self._packets: Recent[int, int] = Recent(MAX_IDS, gmlan.PACKETS_US)  # to the ID that asked
        self._harmful: Recent[tuple[int, int], Request] = Recent(MAX_IDS, ANSWER_US)  # unanswered
        self._messages: list[Request | Answer] = []
        # On the usual IDs; and apart, so that a fuzzer does not use theirs up, on all others.
        self._quotas = Quota(MAX_MESSAGES), Quota(MAX_MESSAGES // 2)

    def __call__(self, frames: FrameBatch, slot: Array, trained: Array) -> Talk:
        """`slot` is each frame's row among the trained IDs, where it is `trained`."""
        member, self._messages, overruns = _MANAGEMENT(frames.can_id), [], []
        rows = np.where(trained, self._examined.take(slot), frames.is_data > member).nonzero()[0]
        if len(rows):
            own = frames[rows]
            usual = isotp.in_usual_range(own.can_id)
            columns = (rows, own.t_us, own.can_id, usual, own.length, np.arange(len(rows)))
            chosen, content = _may_belong(own, usual), own.data.tobytes()
            chosen &= own.t_us >= np.where(usual, *(q.closed_until_us for q in self._quotas))
            for at, t_us, can_id, is_usual, length, row in zip(
                *(column[chosen].tolist() for column in columns), strict=True
            ):
                quota, first = self._quotas[not is_usual], row * own.data.shape[1]
                if t_us < quota.closed_until_us:
                    continue
                data, before = content[first : first + length], len(self._messages)
                talker = self._talkers.get(can_id, t_us)
                if talker and _plainly_follows(talker, data):
                    fits = self._go_on(talker, t_us, can_id, data)
                else:
                    fits = self._read(at, t_us, can_id, data) | self._is_packet(t_us, can_id)
                    if quota.spend(t_us, can_id, self._cost(self._messages[before:])):
                        overruns.append((at, quota.messages, quota.sender))
                member[at] = fits and (is_usual or bool(self._paired.get(can_id, t_us)))
        return Talk(member, self._messages, overruns)

    def _cost(self, messages: list[Request | Answer]) -> float:
        """Of a frame that gave these."""
        if not messages:
            return FRAME_COST
        request = messages[0] if isinstance(messages[0], Request) else messages[0].request
        reads = request and request.sound and not request.harm_if_agreed
        return READ_COST if reads and self._paired.get(messages[0].can_id, messages[0].t_us) else 1

    def _go_on(self, talker: _Talker, t_us: int, can_id: int, data: bytes) -> bool:
        """Take a consecutive frame. That is cheap, so a download costs nothing of the quota."""
        if data[talker.offset] == isotp.SECOND_FRAME:
            talker.request = self._by_id.get(can_id, t_us)
        talker.owed -= len(data) - talker.offset - 1
        talker.spare -= talker.owed < 0
        self._talkers.put(can_id, t_us, talker)
        return talker.spare > 0

    def _read(self, at: int, t_us: int, can_id: int, data: bytes) -> bool:
        """Whether the frame is one of a session's."""
        if data and data[0] >= FIRST_XCP_COMMAND and self._read_xcp(at, t_us, can_id, data):
            return True
        talker = self._talkers.get(can_id, t_us)
        follows = talker is not None and isotp.is_consecutive(data, talker.offset)
        start = likeliest_start(data)
        if start and start.offset and isotp.is_flow_control(data, 0):
            # Its block size and gap may read as a request. Only an answer would make it one.
            self._ask(Request(at, t_us, can_id, data, start.head[0], start, False))
            return True
        # A decoy that opens a message with an address byte must not swallow a plain request.
        plain = start and not start.offset and start.whole and _changes_state(start)
        if start and _is_meant(start) and (plain or not (talker and follows and talker.owed > 0)):
            owed = start.size - len(start.head)
            self._talkers.put(can_id, t_us, _Talker(start.offset, owed, SPARE_FRAMES))
            self._take(at, t_us, can_id, data, start)
            return True
        if talker and follows:
            return self._go_on(talker, t_us, can_id, data)
        if any(isotp.is_flow_control(data, offset) for offset in isotp.OFFSETS):
            return True
        if start:
            self._take(at, t_us, can_id, data, start)
        # A scan asks for services that do not exist, and is told so.
        asks = start and start.size <= MAX_PROBE_BYTES and start.tidy and isotp.is_reserved(can_id)
        return bool(asks and self._paired.get(can_id, t_us))

    def _is_packet(self, t_us: int, can_id: int) -> bool:
        """One of GMLAN's unsegmented answers."""
        if (asker := self._packets.get(can_id, t_us)) is not None:
            for own in (can_id, asker, gmlan.TO_ALL):
                self._paired.put(own, t_us, True)
        return asker is not None

    def _take(self, at: int, t_us: int, can_id: int, data: bytes, start: isotp.Start) -> None:
        if answered := services.answered_service(start.head):
            self._answer(at, t_us, can_id, start, *answered)
        elif can_id not in isotp.OBD_REPLIES:
            sound = _is_meant(start)
            self._ask(Request(at, t_us, can_id, data, start.head[0], start, sound))

    def _ask(self, request: Request) -> None:
        if request.sound:
            asked = gmlan.asked_of(request.can_id, request.service)
            if request.can_id == isotp.OBD_TO_ALL:  # it opens few, and keeps all going
                asked |= dict(self._packets.items(request.t_us))
            for can_id, asker in asked.items():
                self._packets.put(can_id, request.t_us, asker)
            if asked and self._paired.get(gmlan.TO_ALL, request.t_us):  # a reader on its round
                self._paired.put(request.can_id, request.t_us, True)
        if request.sound and request.harm:
            self._harmful.put((request.can_id, request.service), request.t_us, request)
        self._remember(request, request.t_us)
        self._messages.append(request)

    def _remember(self, request: Request, t_us: int) -> None:
        self._by_id.put(request.can_id, t_us, request)
        for which in (request.subject, None):
            self._by_service.put((request.service, which), t_us, request)

    def _answer(
        self, at: int, t_us: int, can_id: int, start: isotp.Start, service: int, code: int
    ) -> None:
        """Makers pair their IDs as they like, so any ID may answer the latest such request."""
        partner = self._by_id.get(isotp.partner(can_id) or -1, t_us)
        subject = None if code != AGREED else services.subject(service, start.head)
        latest = (self._by_service.get((service, which), t_us) for which in (subject, None))
        for request in (partner, *latest):
            request = request and self._gravest(request, t_us, subject)
            matches = request and request.can_id != can_id and self._may_answer(start, request)
            if request and matches and not _distance(request, service, subject):
                self._pair(Answer(at, t_us, can_id, code, request, False, start.size == 1), request)
                return
        request = partner or self._by_id.get(isotp.OBD_TO_ALL, t_us)
        mistaken = request is not None and _distance(request, service, subject) == 1
        self._messages.append(
            Answer(at, t_us, can_id, code, request if mistaken else None, mistaken)
        )

    def _gravest(self, request: Request, t_us: int, subject: bytes | None) -> Request:
        """An answer that fits a harmful request is its, whatever decoy came after that."""
        harmful = self._harmful.get((request.can_id, request.service), t_us)
        fits = harmful and not request.harm and not _distance(harmful, request.service, subject)
        return harmful if harmful and fits and subject is not None else request

    def _may_answer(self, answer: isotp.Start, request: Request) -> bool:
        """Two ordinary messages can pass for a request and its answer. But an ECU answers only a
        message that went on, and its answer to a change of state is short, or repeats an
        identifier.
        """
        if request.harm_if_agreed is None or isotp.is_reserved(request.can_id):
            return True
        start, talker = request.start, self._talkers.get(request.can_id, request.t_us)
        if not start.whole and not (talker and talker.request is request):
            return False
        tidy = answer.tidy or (start.whole and start.tidy)
        short = answer.whole or len(request.subject) > 1
        return short and tidy and request.service > services.LAST_OBD_MODE

    def _pair(self, answer: Answer, request: Request) -> None:
        self._messages.append(answer)
        for can_id in (answer.can_id, request.can_id):
            self._paired.put(can_id, answer.t_us, True)
        key = request.can_id, request.service
        if answer.code == PENDING:
            self._remember(request, answer.t_us)
        elif self._harmful.get(key, answer.t_us) is request and not answer.is_bare:
            self._harmful.forget(key)  # a bare answer may be forged, and the true one still come

    def _read_xcp(self, at: int, t_us: int, can_id: int, data: bytes) -> bool:
        """XCP has no IDs of its own, and 0xFF is a common filler: an answered CONNECT shows it."""
        connect = self._by_service.get((XCP_CONNECT, None), t_us)
        if connect and connect.can_id != can_id and _accepts_connection(data):
            for linked in (can_id, connect.can_id):
                self._xcp.put(linked, t_us, connect.can_id)
        commands = self._xcp.get(can_id, t_us)
        connects = XCP | data[0] == XCP_CONNECT and data[1:2] in (b"\0", b"\1")
        if commands == can_id or (commands is None and connects and len(set(data[2:])) <= 1):
            known, start = SERVICES.get(XCP | data[0]), isotp.Start(None, len(data), data, True)
            sound = known is None or known.fits(len(data))
            self._ask(Request(at, t_us, can_id, data, XCP | data[0], start, sound))
        elif commands is not None and data[0] >= XCP_REFUSAL:
            code = AGREED if data[0] == XCP_AGREEMENT else XCP | int.from_bytes(data[1:2], "big")
            if request := self._by_id.get(commands, t_us):
                self._pair(Answer(at, t_us, can_id, code, request), request)
        return commands == can_id or (commands is not None and data[0] >= FIRST_XCP_ANSWER)


def _plainly_follows(talker: _Talker, data: bytes) -> bool:
    """It is a consecutive frame that is due, and nothing else would take it."""
    if talker.owed <= 0 or not isotp.is_consecutive(data, talker.offset):
        return False
    return not talker.offset or isotp.FLOW_CONTROL < data[0] >> 4 < FIRST_XCP_COMMAND >> 4


def _may_belong(frames: FrameBatch, usual: Array) -> Array:
    """Spares the slow path most of a flood or a fuzzer's frames."""
    data, usual = frames.data, usual | gmlan.is_answer_id(frames.can_id)
    kinds = data[:, :2] >> 4
    begins = (kinds <= isotp.FIRST).any(axis=1) & _IS_SERVICE.take(data[:, 1:4]).any(axis=1)
    follows = ((kinds == isotp.CONSECUTIVE) | (kinds == isotp.FLOW_CONTROL)).any(axis=1)
    may: Array = usual | begins | follows | (data[:, 0] >= FIRST_XCP_COMMAND)
    return may


def likeliest_start(data: bytes) -> isotp.Start | None:
    """With or without an address byte: the reading that makes sense, and leaves no stray bytes."""
    plain = isotp.read_start(data, 0)
    if plain and plain.tidy and plain.whole and _is_meant(plain):
        return plain
    addressed = isotp.read_start(data, 1)
    if addressed is None or plain is None:
        return plain or addressed
    # An address such as 0x10 or 0x12 also reads as a first frame, of a request unusually long.
    whole = addressed.tidy and addressed.whole
    long_answer = not plain.whole and plain.head[0] & services.POSITIVE
    odd = whole or plain.size > MAX_READ_BYTES
    better = not _is_meant(plain) or (odd and not long_answer and not _changes_state(plain))
    return addressed if _is_meant(addressed) and better else plain


def _changes_state(start: isotp.Start) -> bool:
    return services.harm_of(start.head[0], start.head, start.size) is not None


def _is_meant(start: isotp.Start) -> bool:
    """It is a known service's answer, or its request at a length that the service has."""
    if answered := services.answered_service(start.head):
        return answered[0] in SERVICES or answered[1] != AGREED
    return bool(services.readings(start.head[0], start.head, start.size))


def _distance(request: Request, service: int, subject: bytes | None) -> int:
    """In how many bits the request differs from what an answer says that it was."""
    bits = (request.service ^ service).bit_count()
    if subject is not None:
        asked = services.subject(service, request.start.head)
        bits += sum((a ^ b).bit_count() for a, b in zip(asked, subject, strict=False))
    return bits


def _accepts_connection(data: bytes) -> bool:
    sized = len(data) >= CLASSIC_BYTES and CLASSIC_BYTES <= data[3] <= FD_BYTES
    return sized and data[0] == XCP_AGREEMENT and data[6:8] == XCP_VERSIONS
