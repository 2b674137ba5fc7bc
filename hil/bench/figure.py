"""One measured figure, and the target that it is held against."""

from __future__ import annotations

from typing import NamedTuple


class Figure(NamedTuple):
    name: str
    value: float
    unit: str
    at_least: float | None = None
    at_most: float | None = None

    def row(self) -> list[object]:
        value = f"{self.value:,.0f}" if abs(self.value) >= 100 else f"{self.value:.3g}"
        if self.at_least is not None:
            target, met = f"at least {self.at_least:g}", self.value >= self.at_least
        elif self.at_most is not None:
            target, met = f"at most {self.at_most:g}", self.value <= self.at_most
        else:
            return [self.name, value, self.unit, "", ""]
        return [self.name, value, self.unit, target, "met" if met else "MISSED"]
