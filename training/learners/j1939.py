"""Whether the bus speaks J1939, its ECUs' NAMEs, and the commands that are its habit."""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Iterator

import numpy as np

from firmware_py.can import j1939
from firmware_py.can.j1939 import PRIORITY_BITS, Message
from firmware_py.checks.base import MAX_RULES_PER_ID
from firmware_py.checks.protocol.findings import Habit
from firmware_py.checks.protocol.j1939.check import Network
from firmware_py.checks.protocol.j1939.claims import NAME_BYTES
from firmware_py.checks.protocol.j1939.commands import PGN_BYTES
from firmware_py.checks.protocol.j1939.habits import MAX_REQUESTS, Kind, habit
from firmware_py.frames import CLASSIC_BYTES, EXTENDED, US, Array
from firmware_py.model.moments import GLOBAL_ID
from training.data.corpus import Corpus
from training.learners import diagnostics
from training.learners.calibration import DEFAULT, Calibration

WHOLE_CORPUS = True
# Most of J1939's messages are broadcasts. Other uses of 29 bits fall among those by 1 in 32.
MIN_SHARE_BROADCAST = 0.25
# In a second. J1939-21 advises 3 for one PGN, and a service tool reads a hundred PGNs at its start.
FEWEST = {Kind.REQUESTS: 150, Kind.SAME_REQUESTS: 30}


def learn(corpus: Corpus, calibration: Calibration = DEFAULT) -> Iterator[tuple[object, ...]]:
    ids = corpus.ids["can_id"]
    if not (speaks_j1939(ids) and _shows_the_standard(corpus)):
        return
    seen = _Observer()
    for span in corpus.spans:
        network = Network([(GLOBAL_ID, kind, MAX_REQUESTS) for kind in FEWEST], ids)
        seen.requests.clear()
        for batch in span.batches():
            seen.habits.update(f.habit for _, f in network.read(batch, seen.take) if f.habit)
    for can_id in ids.tolist():
        own = sorted(h[1:] for h in seen.habits if h[0] == can_id & ~PRIORITY_BITS)
        yield from ((can_id, *columns) for columns in own[:MAX_RULES_PER_ID])
    for kind, fewest in FEWEST.items():
        most = calibration.margin(corpus.seconds) * seen.most[kind]
        yield GLOBAL_ID, kind, min(max(fewest, int(most)), MAX_REQUESTS)


def speaks_j1939(ids: Array) -> bool:
    broadcast = j1939.is_broadcast(ids[ids & EXTENDED != 0])
    return bool(broadcast.any() and broadcast.mean() >= MIN_SHARE_BROADCAST)


def _shows_the_standard(corpus: Corpus) -> bool:
    """Others borrow J1939's proprietary range. Proof is a whole frame that the standard defines."""
    ids = corpus.ids["can_id"]
    pgns = np.array([j1939.pgn_of(can_id) for can_id in ids.tolist()])
    defined = (pgns == j1939.ADDRESS_CLAIM) | ((pgns & 0x2F000 == 0xF000) & (pgns & 0xF00 != 0xF00))
    candidates = corpus.streams(defined & (ids & EXTENDED != 0))
    return any(stream.length == CLASSIC_BYTES for stream in candidates)


def unite(first: Array, second: Array) -> Array:
    """The habits of both. Of two limits for the whole bus, the higher stays."""
    if not len(first):
        return first
    # An address's first NAME is no habit but a rule: it makes every other one a thief's.
    named = first["can_id"][first["kind"] == Kind.NAME] & 0xFF
    second = second[(second["kind"] != Kind.NAME) | np.isin(second["can_id"] & 0xFF, named)]
    rows = diagnostics.unite(first, second)
    same = (rows["can_id"][:-1] == GLOBAL_ID) & (rows["kind"][:-1] == rows["kind"][1:])
    united: Array = rows[np.append(~same, True)]
    return united


class _Observer:
    """Collects the NAMEs, and the most requests in a second."""

    def __init__(self) -> None:
        self.habits: set[Habit] = set()
        self.most = Counter[Kind]()
        self.requests: deque[tuple[int, int, int]] = deque(maxlen=MAX_REQUESTS)

    def take(self, pgn: int, message: Message) -> None:
        if pgn == j1939.ADDRESS_CLAIM and len(message.data) >= NAME_BYTES:
            self.habits.add(habit(message, Kind.NAME, message.number(0, NAME_BYTES)))
        elif pgn in (j1939.REQUEST, j1939.REQUEST_2):
            which = message.can_id, message.number(0, PGN_BYTES)
            self.requests.append((message.t_us, *which))
            while message.t_us - self.requests[0][0] > US:
                self.requests.popleft()
            same = sum(request[1:] == which for request in self.requests)
            self.most |= Counter({Kind.REQUESTS: len(self.requests), Kind.SAME_REQUESTS: same})
