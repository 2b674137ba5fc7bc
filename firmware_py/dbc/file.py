"""Loads a DBC file with cantools. If that fails, cantools also decides which statements must go."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from firmware_py.dbc.encoding import decode
from firmware_py.dbc.ranges import pack_ranges
from firmware_py.dbc.statements import Repairer, Statement, statements
from firmware_py.errors import PirdError

if TYPE_CHECKING:
    from cantools.database.can import Database

logger = logging.getLogger(__name__)

T = TypeVar("T")

MAX_BYTES = 32 << 20
MAX_TRIALS = 3000  # finding one fault among n statements takes about 2 log n
MAX_WARNINGS = 20
HEADER = ("VERSION", "NS_", "BS_", "BU_")  # nothing in them is used
DEFINITIONS = ("BA_DEF_", "BA_DEF_DEF_", "BA_DEF_REL_", "BA_DEF_DEF_REL_")


def load(path: Path, encoding: str | None = None) -> Database:
    if path.stat().st_size > MAX_BYTES:
        raise PirdError(f"{path} is over {MAX_BYTES >> 20} MB; give the DBC file of one bus")
    text = re.sub(r"\r*\n|\r", "\n", decode(path, path.read_bytes(), encoding)).rstrip("\0\x1a")
    _warn_of_repeats(path, text)
    try:
        return _parse(text)
    except ValueError as error:
        cause = str(error)
    if not any(statement.keyword == "BO_" for statement in statements(text)):
        raise PirdError(
            f"{path} is not a readable DBC file: no line starts with BO_, which declares a "
            "message; give the .dbc file that describes this bus"
        )
    database = _Salvage(path).load(text)
    if not (database and database.messages):
        raise PirdError(f"{path} is not a readable DBC file ({cause}); mend it, or give another")
    return database


def _warn_of_repeats(path: Path, text: str) -> None:
    lines: dict[str, list[int]] = {}
    for statement in statements(text):
        if statement.keyword == "BO_" and (number := statement.message_id):
            lines.setdefault(number, []).append(statement.line)
    for *_, earlier, last in islice((own for own in lines.values() if own[1:]), MAX_WARNINGS):
        logger.warning("%s:%d: replaces the message of that ID on line %d", path, last, earlier)


def _parse(text: str) -> Database:
    from cantools.database.can import Database

    database = Database(strict=False)
    try:
        database.add_dbc_string(pack_ranges(text) + "\n")
    except Exception as error:  # the parser lets many kinds through
        raise ValueError(" ".join(str(error).split())[:200]) from error
    return database


def _text(parts: Sequence[Statement]) -> str:
    return "\n".join(['VERSION ""', *(statement.text for statement in parts)])


class _Salvage:
    def __init__(self, path: Path) -> None:
        self._path, self._trials = path, 0
        self._messages: dict[str | None, list[Statement]] = {}  # each with its signals, by ID
        self._definitions: list[Statement] = []

    def load(self, text: str) -> Database | None:
        repairer, found = Repairer(), [s for s in statements(text) if s.keyword not in HEADER]
        for statement in found:
            repairer.repair(statement)
        self._sift_messages(found)
        if self._trials > MAX_TRIALS:
            raise PirdError(
                f"{self._path} has so many faulty messages that {MAX_TRIALS:,} trials, the limit, "
                "do not find them all; mend it, or give a file of this bus's messages only"
            )
        declared = [s for own in self._messages.values() for s in own]
        for keyword in DEFINITIONS:
            own = [statement for statement in found if statement.keyword == keyword]
            self._definitions += self._sift(own, self._with_context)
        rest = [s for s in found if s.keyword not in ("BO_", "SG_", *DEFINITIONS)]
        kept = [*declared, *self._definitions, *self._sift(rest, self._with_context)]
        if not self._loads(kept, always=True):  # statements that are sound alone may conflict
            kept = declared
        if not declared or not self._loads(kept, always=True):
            return None
        self._warn(found, kept)
        if self._trials > MAX_TRIALS:
            logger.warning(
                "%s: every message is kept, but after %d trials, the limit, sound comments and "
                "attributes were skipped with the faulty ones",
                *(self._path, MAX_TRIALS),
            )
        database = _parse(_text(kept))
        _put_names_back(database, repairer.originals)
        return database

    def _sift_messages(self, found: list[Statement]) -> None:
        blocks: list[list[Statement]] = []
        for statement in found:
            if statement.keyword == "BO_":
                blocks.append([statement])
            elif statement.keyword == "SG_" and blocks:
                blocks[-1].append(statement)
        sound = {id(b) for b in self._sift(blocks, lambda some: [s for b in some for s in b])}
        for block in blocks:
            head, *signals = block
            if id(block) in sound:
                self._messages[head.message_id] = block
            elif self._loads([head]):
                plain = self._sift(signals, partial(list.__add__, [head]))
                self._messages[head.message_id] = (
                    [head, *plain] if self._loads([head, *plain]) else [head]
                )

    def _with_context(self, some: list[Statement]) -> list[Statement]:
        about = dict.fromkeys(statement.message_id for statement in some)
        declared = [s for can_id in about for s in self._messages.get(can_id, ())]
        return [*declared, *self._definitions, *some]

    def _sift(self, items: list[T], as_file: Callable[[list[T]], list[Statement]]) -> list[T]:
        """Those that load, found by halving."""
        if not items or self._loads(as_file(items)):
            return items
        if len(items) == 1 or self._trials > MAX_TRIALS:
            return []
        half = len(items) // 2
        return self._sift(items[:half], as_file) + self._sift(items[half:], as_file)

    def _loads(self, parts: list[Statement], always: bool = False) -> bool:
        self._trials += not always
        try:
            return bool((always or self._trials <= MAX_TRIALS) and _parse(_text(parts)))
        except ValueError:
            return False

    def _warn(self, found: list[Statement], kept: list[Statement]) -> None:
        loaded = set(map(id, kept))
        faulty = [s for s in found if s.repairs or id(s) not in loaded]
        faulty.sort(key=lambda s: (id(s) in loaded or s.keyword not in ("BO_", "SG_"), s.line))
        for s in faulty[:MAX_WARNINGS]:
            shown = " ".join(s.text.split())[:60]
            what = f"repaired: {'; '.join(s.repairs)}" if id(s) in loaded else f"skipped: {shown}"
            logger.warning("%s:%d: %s", self._path, s.line, what)
        if len(faulty) > MAX_WARNINGS:
            more = len(faulty) - MAX_WARNINGS
            logger.warning("%s: %d more statements were repaired or skipped", self._path, more)


def _put_names_back(database: Database, originals: dict[str, str]) -> None:
    for message in database.messages:
        message.name = originals.get(message.name, message.name)
        message.senders[:] = [originals.get(name, name) for name in message.senders]
        for signal in message.signals:
            signal.name = originals.get(signal.name, signal.name)
            if selector := signal.multiplexer_signal:
                signal.multiplexer_signal = originals.get(selector, selector)
