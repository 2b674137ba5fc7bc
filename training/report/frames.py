"""The raw frames around an incident, with the bytes that matter marked."""

from __future__ import annotations

from xml.etree.ElementTree import Element

import numpy as np

from firmware_py.frames import US, Array, FrameBatch, format_id
from training.report.page import el
from training.report.traces import Scene

BEFORE, AFTER = 6, 6  # frames
REACH_US = 3 * US  # a check takes up to this long to confirm what it saw
BY_TIMING = ("rate", "forest", "burst")
BY_ABSENCE = ("silence", "slow")


def frames_table(scene: Scene, origin_s: float, focus_us: int | None) -> Element:
    """`focus_us` is when the evidence began, if the plot could tell."""
    on_bus = scene.alert["can_id"] is None
    frames = scene.frames if on_bus else scene.own
    at = _deciding_row(scene, frames, focus_us)
    rows = np.arange(max(at - BEFORE, 0), min(at + AFTER + 1, len(frames)))
    marks, gaps_us = _marks(scene, frames, at), np.diff(frames.t_us, prepend=frames.t_us[:1])
    odd = (
        ~np.isin(frames.can_id, scene.profile.ids["can_id"])
        if on_bus
        else _odd_gaps(scene, gaps_us)
    )
    odd = odd if scene.flooding_id is None else frames.can_id == scene.flooding_id
    body = []
    for row in rows.tolist():
        second = format_id(int(frames.can_id[row])) if on_bus else f"{gaps_us[row] / 1000:.1f}"
        data = zip(frames.data[row, : frames.length[row]].tolist(), marks[row], strict=False)
        cells = [
            el("td", f"{frames.t_us[row] / US - origin_s:.3f}"),
            el("td", _marked(second if row or on_bus else "", odd[row] and (on_bus or row))),
            el("td", (part for byte, mark in data for part in (_marked(f"{byte:02X}", mark), " "))),
        ]
        body.append(el("tr", cells, **({"class_": "deciding"} if row == at else {})))
    head = el("tr", (el("th", name) for name in ("s", "ID" if on_bus else "gap ms", "data")))
    return el("table", el("thead", head), el("tbody", body), class_="frames")


def _marked(text: str, mark: object) -> Element | str:
    return el("mark", text) if mark else text


def _deciding_row(scene: Scene, frames: FrameBatch, focus_us: int | None) -> int:
    alert_us = round(scene.alert["t"] * US)
    earlier = frames.t_us <= (alert_us if focus_us is None else focus_us)
    if focus_us is None and "data" in scene.alert:
        said = np.frombuffer(bytes.fromhex(scene.alert["data"]), np.uint8)[: frames.data.shape[1]]
        same = (frames.data[:, : len(said)] == said).all(axis=1) & (frames.length == len(said))
        same &= earlier & (frames.t_us >= alert_us - REACH_US)
        if same.any():
            return int(same.argmax())
    return int(earlier.nonzero()[0].max(initial=0))


def _odd_gaps(scene: Scene, gaps_us: Array) -> Array:
    odd = np.zeros(len(gaps_us), bool)
    for row in scene.rules("ids") if scene.alert["reason"] in (*BY_TIMING, *BY_ABSENCE) else ():
        period_us = int(row["period_us"])
        odd = (
            np.abs(gaps_us - period_us) > min(int(row["jitter_us"]), period_us / 2) + period_us / 5
        )
    return odd


def _marks(scene: Scene, frames: FrameBatch, at: int) -> Array:
    """(frames, bytes)"""
    marks, data, reason = np.zeros(frames.data.shape, bool), frames.data, scene.alert["reason"]
    if scene.alert["can_id"] is None or reason in BY_ABSENCE:
        return marks
    if "field" in scene.alert:
        marks[:, [bit // 8 for bit in scene.field.bits if bit < 8 * data.shape[1]]] = True
    elif reason in BY_TIMING:  # of a frame that comes close behind another: what it contradicts
        gaps_us = np.diff(frames.t_us)
        early = _odd_gaps(scene, gaps_us)[:-1] & (gaps_us[:-1] < gaps_us[1:])
        marks[1:-1] = early[:, None] & (data[1:-1] != data[:-2]) & (data[1:-1] != data[2:])
    elif "service" in scene.alert:
        asked = data[at : at + 1, :4] == scene.alert["service"]
        marks[at : at + 1, asked.argmax()] = True
    else:
        marks[at : None if reason in ("blank", "replay") else at + 1] = True
    return marks
