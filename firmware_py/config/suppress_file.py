"""The user's file of what not to report. See docs/tuning.md for the format."""

from __future__ import annotations

import datetime
import difflib
import json
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from firmware_py.config.settings import parse_toml
from firmware_py.config.text import decode_text
from firmware_py.errors import PirdError
from firmware_py.frames import ID_MASK, parse_id

MAX_BYTES, MAX_ENTRIES = 1 << 18, 1000
WHOLE_BUS = "bus"
MATCHING_KEYS = ("can_id", "reason", "signal", "channel")
KEYS = (*MATCHING_KEYS, "why", "until")

_HEADER = re.compile(r"""\s*\[\[\s*["']?suppress["']?\s*\]\]""", re.IGNORECASE)


@dataclass(frozen=True)
class Entry:
    """It matches on those of its first four fields that are not None."""

    can_id: int | str | None = None  # or WHOLE_BUS
    reason: str | None = None
    signal: str | None = None
    channel: str | None = None
    why: str = ""
    until: datetime.date | None = None  # its last day, in UTC
    line: int = 0

    def holds_on(self, day: datetime.date) -> bool:
        return self.until is None or day <= self.until


class _BadKey(ValueError):
    """Its arguments are the key, and what to say of it."""


def parse_entries(content: bytes, name: str, reasons: Collection[str]) -> list[Entry]:
    if len(content) > MAX_BYTES:
        raise PirdError(f"{name} is over {MAX_BYTES >> 10} kB; give a file of [[suppress]] entries")
    text = decode_text(content).replace("\r\n", "\n").replace("\r", "\n")
    try:
        found = parse_toml(text)
    except (ValueError, RecursionError) as error:
        raise PirdError(f"{name} is not TOML ({error}); mend it") from error
    lines = text.split("\n")
    for key, tables in found.items():
        if key.lower() != "suppress" or len(found) > 1 or not _is_list_of_tables(tables):
            line = _line_of(rf"\[*\s*{re.escape(key)}", lines, 1)
            raise PirdError(f"{name}, line {line}: begin each entry with a line [[suppress]]")
    tables = next(iter(found.values()), [])
    if len(tables) > MAX_ENTRIES:
        raise PirdError(f"{name} has over {MAX_ENTRIES} entries; train again instead")
    starts = [number for number, line in enumerate(lines, 1) if _HEADER.match(line)]
    starts += [1] * (len(tables) - len(starts))  # entries in one array have no such line
    entries = []
    for table, start in zip(tables, starts, strict=False):
        try:
            entries.append(_entry({k.lower(): v for k, v in table.items()}, reasons, start))
        except _BadKey as error:
            key, words = error.args
            line = _line_of(rf"{re.escape(key)}\b", lines, start) if key else start
            raise PirdError(f"{name}, line {line}: {words}") from None
    return entries


def format_entry(values: Mapping[str, str]) -> str:
    """For text without control characters, JSON's notation is TOML's too."""
    lines = (f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in values.items())
    return "\n".join(["[[suppress]]", *lines])


def _is_list_of_tables(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, dict) for item in value)


def _line_of(pattern: str, lines: list[str], start: int) -> int:
    wanted = re.compile(rf"""\s*["']?{pattern}""", re.IGNORECASE)
    later = enumerate(lines[start - 1 :], start)
    return next((number for number, line in later if wanted.match(line)), start)


def _entry(table: dict[str, Any], reasons: Collection[str], line: int) -> Entry:
    for key, value in table.items():
        if key not in KEYS:
            raise _BadKey(key, f"unknown key `{key}`; {_suggestion(key, KEYS)}")
        if key not in ("can_id", "until") and not (isinstance(value, str) and value.strip()):
            wrong = "is empty; give it some text" if value == "" else "must be some text in quotes"
            raise _BadKey(key, f"`{key}` {wrong}")
    if "why" not in table:
        raise _BadKey("", 'the entry does not say why; add a line such as why = "a trailer"')
    if not table.keys() & MATCHING_KEYS:
        raise _BadKey("", f"the entry would mute everything; add one of {', '.join(MATCHING_KEYS)}")
    if "reason" in table:
        table["reason"] = reason = table["reason"].strip().lower()
        if reason not in reasons:
            raise _BadKey("reason", f"no reason `{reason}`; {_suggestion(reason, reasons)}")
    for key, convert in (("can_id", _can_id), ("until", _date)):
        if key in table:
            table[key] = convert(table[key])
    return Entry(**table, line=line)


def _suggestion(word: str, known: Collection[str]) -> str:
    near = difflib.get_close_matches(word, known, 1)
    return f"did you mean `{near[0]}`?" if near else f"choose from {', '.join(known)}"


def _can_id(value: Any) -> int | str:
    if isinstance(value, str) and value.strip().lower() == WHOLE_BUS:
        return WHOLE_BUS
    try:
        return parse_id(f"{value:X}" if type(value) is int and value <= ID_MASK else value)
    except (ValueError, AttributeError):
        words = f'`can_id` must be as in an alert, such as "0x6E0", or "{WHOLE_BUS}"'
        raise _BadKey("can_id", words) from None


def _date(value: Any) -> datetime.date:
    if isinstance(value, datetime.date):
        return datetime.date(value.year, value.month, value.day)
    try:
        return datetime.datetime.strptime(value.strip(), "%Y-%m-%d").date()
    except (ValueError, AttributeError):
        raise _BadKey("until", "`until` must be a date such as 2030-01-31") from None
