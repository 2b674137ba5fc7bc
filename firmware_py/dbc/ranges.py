"""Keeps the ranges of SG_MUL_VAL_ as ranges. cantools would make a decoder for each value in one.

In place of a wide range it gets one number, too large for any multiplexer, that holds both ends.
"""

from __future__ import annotations

import re
from collections.abc import Iterable

BITS = 32  # of a multiplexer's value, at most
MOST_LISTED = 16  # values; a narrower range is left as it is

_STATEMENT = re.compile(r"(\bSG_MUL_VAL_\s+\d+\s+\S+\s+\S+\s)([-\d\s,]*)")
_RANGE = re.compile(r"(\d+)\s*-(\d+)")
_LARGEST, _PACKED = (1 << BITS) - 1, 1 << 2 * BITS


def pack_ranges(text: str) -> str:
    return _STATEMENT.sub(lambda found: found[1] + _RANGE.sub(_packed, found[2]), text)


def _packed(found: re.Match[str]) -> str:
    first, last = (min(int(end.lstrip("0")[:BITS] or 0), _LARGEST) for end in found.groups())
    if last - first < MOST_LISTED:
        return f"{first}-{last}"
    number = _PACKED | first << BITS | last
    return f"{number}-{number}"


def ranges_in(multiplexer_ids: Iterable[int]) -> list[range]:
    """Of a signal that cantools has read from such text. A single value is a range of one."""
    numbers = list(multiplexer_ids)
    wide = [range(n >> BITS & _LARGEST, (n & _LARGEST) + 1) for n in numbers if n >= _PACKED]
    single = [n for n in numbers if 0 <= n <= _LARGEST and not any(n in own for own in wide)]
    return [*(range(n, n + 1) for n in single), *wide]
