"""Which column of a table holds what: by the usual headings, or as the user says."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from firmware_py.config import reading

MAX_COLUMNS = 256  # that are looked at; a CAN FD frame with a column for each byte needs under 100

# For each role, the better headings first. They are compared without case, spaces or signs.
USUAL = {
    "time": "timestampepoch timestamp timestamps abstime absolutetime time timeoffset datetime "
    "elapsed ts t zeit zeitstempel millis micros",
    "id": "canid arbitrationid arbid identifier frameid messageid msgid id address addr aid",
    "data": "databytes data payload datafield bytes hexdata rawdata raw daten message",
    "length": "datalength length len dlc size",
    "bus": "buschannel bus channel chn ch interface network",
    "extended": "ide extended isextended isextendedid ext xtd",
    "kind": "frametype idtype frameformat type format",
    "remote": "rtr remote isremote isremoteframe",
    "error": "error iserror iserrorframe",
    "fd": "edl fdf fd isfd",
    "brs": "brs bitrateswitch",
    "label": "label attack isattack class target malicious injected anomaly flag category",
}
SUFFIXES = {
    "s": "s sec secs seconds",
    "ms": "ms msec millis milliseconds",
    "us": "us µs μs usec micros microseconds",
    "ns": "ns nsec nanoseconds",
    "hex": "hex h",
    "dec": "dec decimal",
}

_SUFFIX_OF = {word: meaning for meaning, words in SUFFIXES.items() for word in words.split()}
_STEMS = tuple(" ".join(USUAL.values()).split())
_BYTE = re.compile(r"(?:d|b|db|byte|data|databyte)(\d\d?)")


@dataclass
class Roles:
    columns: dict[str, int] = field(default_factory=dict)
    notes: dict[str, str] = field(default_factory=dict)  # the unit or base that a heading gives
    byte_columns: Sequence[int] = ()  # if the data is not all in one

    @property
    def missing(self) -> list[str]:
        return [role for role in reading.NEEDED_ROLES if role not in self.columns]


def find_roles(cells: Sequence[str]) -> Roles:
    """In a heading. Columns that the user gave by number are there in any row."""
    roles, names = Roles(), [_plain(cell) for cell in cells[:MAX_COLUMNS]]
    known = [(place, name) for place, name in enumerate(names) if name.startswith(_STEMS)]
    for role, usual in USUAL.items():
        found = (
            (place, _SUFFIX_OF.get(name[len(stem) :]) or _SUFFIX_OF.get(stem))
            for stem in usual.split()
            for place, name in known
            if name.startswith(stem) and name[len(stem) :] in ("", *_SUFFIX_OF)
        )
        if first := next(found, None):
            roles.columns[role], roles.notes[role] = first[0], first[1] or ""
    numbered = sorted(
        (int(b[1]), at) for at, name in enumerate(names) if (b := _BYTE.fullmatch(name))
    )
    if len(numbered) > 1:
        roles.columns["data"], roles.byte_columns = numbered[0][1], [at for _, at in numbered]
    for role, given in reading.current().columns:
        roles.columns.pop(role, None)
        if places := _places(given, names):
            if role == "data":
                roles.byte_columns = places if len(places) > 1 else ()
            words = re.findall(r"[^\W_]+", "".join(cells[places[0] : places[0] + 1]).lower())
            roles.columns[role], roles.notes[role] = (
                places[0],
                _SUFFIX_OF.get("".join(words[-1:]), ""),
            )
    return roles


def _plain(heading: str) -> str:
    """asammdf writes CAN_DataFrame.ID."""
    return re.sub(r"[\W_]", "", heading.lower().rpartition("frame.")[2])


def _places(given: str, names: list[str]) -> range:
    """A heading or a number, or two with a dash for the columns from one to the other."""
    ends = [given] if _plain(given) in names and not given[0].isdigit() else given.split("-", 1)
    places = []
    for end in map(_plain, ends):
        if end.isdecimal() and 0 < int(end) < 1000:
            places.append(int(end) - 1)
        elif end in names:
            places.append(names.index(end))
        else:
            return range(0)
    return range(places[0], places[-1] + 1)
