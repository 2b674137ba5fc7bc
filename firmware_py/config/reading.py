"""What a user says where the files themselves do not: a unit, a base, columns, an encoding."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

UNITS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}  # of each in a second
UNIT_NAMES = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
BASES = {"hex": 16, "dec": 10}
NEEDED_ROLES = ("time", "id", "data")
ROLES = (*NEEDED_ROLES, "length", "bus", "extended", "remote", "label")
EXAMPLE = "--columns time=1,id=2,data=4-11"


class Reading(NamedTuple):
    time_unit: str | None = None
    id_base: str | None = None
    columns: tuple[tuple[str, str], ...] = ()  # a role, and a heading or a column's number
    dbc_encoding: str | None = None


_CURRENT: ContextVar[Reading] = ContextVar("reading")


def current() -> Reading:
    return _CURRENT.get(Reading())


@contextmanager
def using(reading: Reading) -> Iterator[None]:
    """It holds for every log that this thread reads meanwhile."""
    token = _CURRENT.set(reading)
    try:
        yield
    finally:
        _CURRENT.reset(token)


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("logs that do not say").add_argument
    add("--time-unit", choices=UNITS, help="of the times in the file")
    add("--id-base", choices=BASES, help="of the IDs in a table")
    about = f"of a table, by heading or number: {', '.join(ROLES)}"
    add("--columns", type=_columns, default=(), metavar="ROLE=COLUMN,...", help=about)


def add_dbc_flags(parser: argparse.ArgumentParser, about: str) -> None:
    parser.add_argument("--dbc", type=Path, metavar="FILE", help=about)
    parser.add_argument("--dbc-encoding", metavar="NAME", help="such as gbk, cp932 or cp1251")


def from_arguments(args: argparse.Namespace) -> Reading:
    return Reading(**{name: getattr(args, name) for name in Reading._fields if name in args})


def _columns(text: str) -> tuple[tuple[str, str], ...]:
    pairs = [part.partition("=") for part in text.split(",")]
    columns = {role.strip().lower(): column.strip() for role, _, column in pairs}
    if not ({*columns} <= {*ROLES} and all(columns.values()) and len(columns) == len(pairs)):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not like {EXAMPLE.split()[1]}, with roles from {', '.join(ROLES)}"
        )
    return tuple(columns.items())
