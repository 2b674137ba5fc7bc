"""Cuts a DBC file into statements, and repairs the faults that editors and scripts often leave."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from firmware_py.frames import EXTENDED, ID_MASK, MAX_STANDARD_ID

NOBODY = "Vector__XXX"
WITHOUT_SEMICOLON = ("VERSION", "NS_", "BS_", "BU_", "BO_", "SG_")
MAX_DECLARATION = 2000  # characters; a longer one is left as it is

_KEYWORD = r"VERSION|(?:BA|BO|BS|BU|CAT|CM|ENVVAR|EV|NS|SG|SGTYPE|SIG|SIGTYPE|VAL)_[A-Z_]*"
# A keyword alone on its line is one of the list after NS_.
_START = re.compile(rf'[ \t]*({_KEYWORD})(?:[ \t]*[:"]|[ \t]+[^ \t])', re.IGNORECASE)
_STRING = re.compile(r'("(?:\\"|[^"])*")')
_WORD = re.compile(r'[^\s:;,"]+')
_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
_MESSAGE = re.compile(r"\s*BO_\s+(\d{1,10})\s+([^:]+):\s*(\d+)\s*([^\s;/]*)")
_SIGNAL = re.compile(r'\s*SG_\s+([^:]+):([^"]*)("[^"]*")?(.*)', re.DOTALL)
_MULTIPLEXER = re.compile(r"M|m\d+M?")
_ID = re.compile(
    r"\b((?:BO_|SG_|VAL_|SG_MUL_VAL_|SIG_VALTYPE_|SIG_GROUP_|BO_TX_BU_)\s+)(\d{1,10})\b"
)
_BARE_DECIMAL = re.compile(r"(?<![\w.])\.(?=\d)")


@dataclass
class Statement:
    line: int
    keyword: str
    text: str
    repairs: list[str] = field(default_factory=list)

    @property
    def message_id(self) -> str | None:
        """Of the message that it declares or is about."""
        found = _ID.search(_STRING.sub("", self.text))
        return found[2] if found and self.keyword != "SG_" else None

    def replace(self, text: str, why: str) -> None:
        if text != self.text:
            self.text = text
            self.repairs.append(why)


def statements(text: str) -> Iterator[Statement]:
    """Quotes are ignored, so that one which is not closed costs only its own statement."""
    first, keyword, lines = 1, "", list[str]()
    for number, line in enumerate([*text.split("\n"), "VERSION end"], 1):
        start = _START.match(line)
        if start or (keyword in ("BO_", "SG_") and line.strip()):  # those are one line each
            if lines:
                yield Statement(first, keyword, "\n".join(lines).rstrip())
            first, keyword, lines = number, start[1].upper() if start else "", []
        if start:
            line = line.replace(start[1], keyword, 1)
        if line.strip() and not line.lstrip().startswith("//"):
            first = first if lines else number
            lines.append(line)


class Repairer:
    """A name that the format forbids gets a stand-in, and is put back after parsing."""

    def __init__(self) -> None:
        self.originals: dict[str, str] = {}
        self._stand_ins: dict[str, str] = {}

    def repair(self, statement: Statement) -> None:
        """In the file's order, which has the names before what refers to them."""
        if statement.keyword == "BO_":
            self._message(statement)
        elif statement.keyword == "SG_":
            self._signal(statement)
        elif statement.keyword not in WITHOUT_SEMICOLON:
            parts = _STRING.split(statement.text)
            parts[::2] = [self._references(_BARE_DECIMAL.sub("0.", part)) for part in parts[::2]]
            statement.text = "".join(parts)
            if ";" not in parts[-1]:
                statement.replace(statement.text + "\n;", "it lacks its semicolon")

    def _message(self, statement: Statement) -> None:
        if not (found := _MESSAGE.match(statement.text[:MAX_DECLARATION])):
            return
        number, name, length, sender = found[1], found[2].strip(), found[3], found[4]
        if _flagged(number) != number:
            statement.repairs.append("its ID has 29 bits, and lacks bit 31")
        if not sender:
            statement.repairs.append("it names no sender")
        name, sender = self._legal(statement, name), self._legal(statement, sender or NOBODY)
        statement.text = f"BO_ {_flagged(number)} {name}: {length} {sender}"

    def _signal(self, statement: Statement) -> None:
        if not (found := _SIGNAL.match(statement.text[:MAX_DECLARATION])):
            return
        words, numbers, unit, receivers = found[1].split(), found[2], found[3], found[4]
        role = words.pop() if len(words) > 1 and _MULTIPLEXER.fullmatch(words[-1]) else ""
        if len(words) > 1 and words[-1] == "m":
            role = words.pop().upper()
            statement.repairs.append("its multiplexer is marked m, and not M")
        if _BARE_DECIMAL.search(numbers):
            statement.repairs.append("a number lacks the zero before its point")
        if not receivers.strip():
            statement.repairs.append("it names no receiver")
        if unit is None:
            numbers, unit = numbers[: numbers.rfind("]") + 1], '""'
        name, numbers = self._legal(statement, " ".join(words)), _BARE_DECIMAL.sub("0.", numbers)
        statement.text = f" SG_ {name} {role} :{numbers} {unit} {NOBODY}"  # receivers are not used

    def _legal(self, statement: Statement, name: str) -> str:
        if _NAME.fullmatch(name):
            return name
        statement.repairs.append(f"the format forbids the name {name[:40]}")
        stand_in = self._stand_ins.setdefault(name, f"stand_in_{len(self._stand_ins)}_")
        self.originals[stand_in] = name
        return stand_in

    def _references(self, text: str) -> str:
        def word(found: re.Match[str]) -> str:
            return found[0] if found[0].isdecimal() else self._stand_ins.get(found[0], found[0])

        return _WORD.sub(word, _ID.sub(lambda found: found[1] + _flagged(found[2]), text))


def _flagged(number: str) -> str:
    unflagged = MAX_STANDARD_ID < int(number) < EXTENDED
    return str(int(number) & ID_MASK | EXTENDED) if unflagged else number
