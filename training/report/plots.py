"""Matplotlib's figures as inline SVG: their text stays text, and follows the page's colours."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING
from xml.etree.ElementTree import Element, fromstring

import numpy as np

from firmware_py.cli import printable
from firmware_py.frames import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A phone shows the figure at about its own size, so that its text can be read.
WIDTH_IN = 4.2
MAX_LABEL = 52
GRID = 330, 110  # points that share a cell are drawn once, which bounds the page's size
# These read on a light page and on a dark one.
SEEN, NORMAL, ALARM, TRUTH, GREY = "#2f7fd6", "#2e9e68", "#e0404f", "#e09a1a", "#8a94a3"
UNUSUAL = "#9a6fd6"
_SETTINGS = {
    "svg.fonttype": "none",
    "text.parse_math": False,
    "font.size": 9,
    "path.simplify": False,  # or the very short lines of `dots` are dropped
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.axisbelow": True,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    **dict.fromkeys(("axes.edgecolor", "grid.color", "xtick.color", "ytick.color"), GREY),
}


@contextmanager
def figure(holder: Element, title: str, height_in: float) -> Iterator[Axes]:
    """Yields the axes to draw on, and then adds the figure to `holder`."""
    import matplotlib.style
    from matplotlib.figure import Figure

    # Each figure's clipping paths need names of their own, and the same ones on every run.
    salt = {"svg.hashsalt": f"{holder.get('id')} {len(holder)} {title}"}
    with matplotlib.style.context(["default", _SETTINGS, salt]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser draws the text, with its own fonts
        drawing = Figure((WIDTH_IN, height_in), layout="constrained")
        axes = drawing.subplots()
        yield axes
        if axes.get_legend_handles_labels()[0]:
            drawing.legend(loc="outside upper left", ncols=3, handlelength=1.2, columnspacing=1)
        svg = io.StringIO()
        drawing.savefig(svg, format="svg", transparent=True, metadata={"Date": None})
    holder.append(_for_html(svg.getvalue(), title))


def label(text: str, most: int = MAX_LABEL) -> str:
    text = printable(text)
    return text if len(text) <= most else text[: most - 3] + "..."


def dots(axes: Axes, x: Array, y: Array, name: str, bold: bool = False) -> None:
    """As one path of very short lines, which is half the size of a marker for each."""
    points = np.column_stack([x, y]).astype(float)
    if len(points):
        cells = (points - points.min(axis=0)) / np.maximum(np.ptp(points, axis=0), 1e-9) * GRID
        points = points[np.unique(cells.round(), axis=0, return_index=True)[1]]
    strokes = np.stack([points, points, np.full(points.shape, np.nan)], axis=1).reshape(-1, 2)
    width = 2.2 if len(points) > 40 and not bold else 5
    axes.plot(
        *strokes.T, color=SEEN, lw=width, solid_capstyle="round", label=name, gid="seen", snap=False
    )


def _for_html(text: str, title: str) -> Element:
    """HTML knows no namespaces, and a figure's own styles would reach the whole page."""
    svg = fromstring(text)
    used = set(re.findall(r"#([\w-]+)", text))
    for element in svg.iter():
        element.tag = element.tag.rpartition("}")[2]
        element.attrib = {name.rpartition("}")[2]: value for name, value in element.attrib.items()}
        element.attrib.pop("target", None)  # a link stays on the page
        if (name := element.get("id")) and name not in used:
            del element.attrib["id"]
            element.attrib |= {"class": name} if name == "seen" else {}
        if "d" in element.attrib:
            element.set("d", " ".join(re.sub(r"(\.\d)\d+", r"\1", element.attrib["d"]).split()))
    for element in list(svg.iter()):
        element[:] = [child for child in element if not child.tag.endswith(("style", "metadata"))]
    svg.attrib = {"viewBox": svg.attrib["viewBox"], "role": "img", "aria-label": printable(title)}
    return svg
