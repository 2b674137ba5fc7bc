"""Small SVG charts."""

from __future__ import annotations

import math
from collections.abc import Sequence
from xml.etree.ElementTree import Element

import numpy as np

from firmware_py.frames import Array
from training.report.page import el

WIDTH, RIGHT, TOP, BOTTOM = 960, 16, 24, 36
MAX_LABEL = 44

Range = tuple[float, float]


class Chart:
    """Axes, and marks placed by their values. The styles are the page's classes."""

    def __init__(self, title: str, x: Range, y: Range, height: int, left: int = 70) -> None:
        self._x, self._y = _opened(x), _opened(y)
        self._left, self._bottom = left, height - BOTTOM
        self.svg = el("svg", viewBox=f"0 0 {WIDTH} {height}", role="img", aria_label=title)
        self.svg.append(el("text", title, x=left, y=14))

    def x(self, value: Array | float) -> Array:
        return np.asarray(np.interp(value, self._x, (self._left, WIDTH - RIGHT)))

    def y(self, value: Array | float) -> Array:
        return np.asarray(np.interp(value, self._y, (self._bottom, TOP)))

    def x_axis(self, label: str) -> None:
        for tick in _ticks(self._x, 10):
            x = float(self.x(tick))
            self.svg.append(el("line", x1=x, x2=x, y1=TOP, y2=self._bottom, class_="rule"))
            self.svg.append(el("text", f"{tick:g}", x=x, y=self._bottom + 15, text_anchor="middle"))
        self.svg.append(el("text", label, x=WIDTH - RIGHT, y=self._bottom + 31, text_anchor="end"))

    def y_axis(self) -> None:
        for tick in _ticks(self._y, 4):
            y = float(self.y(tick))
            self.svg.append(el("line", x1=self._left, x2=WIDTH - RIGHT, y1=y, y2=y, class_="rule"))
            self.row_label(tick, f"{tick:g}")

    def row_label(self, y: float, text: str) -> None:
        shown = text if len(text) <= MAX_LABEL else text[: MAX_LABEL - 3] + "..."
        at = {"x": self._left - 8, "y": float(self.y(y)) + 4}
        self.svg.append(el("text", shown, text_anchor="end", **at))

    def box(self, x: Range, y: Range, style: str, hint: str = "") -> Element:
        (left, right), (bottom, top) = self.x(np.array(x)).tolist(), self.y(np.array(y)).tolist()
        size = {"width": max(right - left, 2.0), "height": max(bottom - top, 1.0)}
        box = el("rect", [el("title", hint)] * bool(hint), x=left, y=top, class_=style, **size)
        self.svg.append(box)
        return box

    def dots(self, x: Array, y: Array) -> None:
        """Points on the same pixel are drawn once, which bounds the page's size."""
        pixels = np.unique(np.column_stack([self.x(x), self.y(y)]).round().astype(int), axis=0)
        self.svg.append(el("path", d="".join(f"M{a} {b}h0" for a, b in pixels), class_="seen"))

    def line(self, x: Array, y: Array, style: str) -> None:
        step = len(x) // WIDTH + 1
        pairs = zip(self.x(x[::step]), self.y(y[::step]), strict=True)
        points = " ".join(f"{a:.0f},{b:.0f}" for a, b in pairs)
        self.svg.append(el("polyline", points=points, class_=style))


def rows_chart(title: str, labels: Sequence[str], x: Range, unit: str, pitch: int = 22) -> Chart:
    """Row n is centred on y = -n."""
    left = 20 + int(7.2 * min(max(map(len, labels)), MAX_LABEL))
    chart = Chart(title, x, (0.5 - len(labels), 0.5), TOP + BOTTOM + pitch * len(labels), left)
    chart.x_axis(unit)
    for row, label in enumerate(labels):
        chart.row_label(-row, label)
    return chart


def _opened(span: Range) -> Range:
    return span if span[1] > span[0] else (span[0] - 1, span[0] + 1)


def _ticks(span: Range, about: int) -> list[float]:
    rough = (span[1] - span[0]) / about
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= rough)
    return [n * step for n in range(math.ceil(span[0] / step), math.floor(span[1] / step) + 1)]
