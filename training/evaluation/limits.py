"""A limit on an evaluation's result, as a flag gives it."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable
from typing import NamedTuple


class Limit(NamedTuple):
    number: float
    unit: str = ""  # without one, it is a count

    def __str__(self) -> str:
        return f"{self.number:g}{self.unit}"


def limit_in(unit: str, most: float) -> Callable[[str], Limit]:
    """An argument type: a count, or a number of up to `most` with this unit."""

    def parse(text: str) -> Limit:
        found = re.fullmatch(rf"(\d{{1,9}})|(\d*\.?\d+) ?{unit}", text.strip(), re.ASCII)
        if not found or float(found[2] or 0) > most:
            raise argparse.ArgumentTypeError(f"{text!r} is neither a count nor like 0.5{unit}")
        return Limit(int(found[1])) if found[1] else Limit(float(found[2]), unit)

    return parse
