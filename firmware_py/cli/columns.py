"""Tables for a terminal."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

from firmware_py.cli.parser import printable

_NUMBER = re.compile(r"[-+<]*(?!0x)(\d|$)")


def cell(value: object, digits: int = 3) -> str:
    """An undefined figure is a dash, never a zero."""
    if value is None:
        return "-"
    return f"{value:.{digits}f}" if isinstance(value, float) else printable(str(value))


def table(header: Sequence[str], rows: Iterable[Iterable[object]], digits: int = 3) -> str:
    """Columns of numbers are aligned right, the others left."""
    lines = [list(header), *([cell(value, digits) for value in row] for row in rows)]
    columns = list(zip(*lines, strict=True))
    widths = [max(map(len, column)) for column in columns]
    right = [all(_NUMBER.match(text) for text in column[1:]) for column in columns]
    return "\n".join(
        "  ".join(
            text.rjust(width) if numeric else text.ljust(width)
            for text, width, numeric in zip(line, widths, right, strict=True)
        ).rstrip()
        for line in lines
    )
