"""For an alert, the quantity that its check objected to, and that quantity's learned normal."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from firmware_py.can import j1939
from firmware_py.can.fields import Field, payload_views, wrapped
from firmware_py.checks import CHECKS, REPLACED
from firmware_py.checks.integrity.checksum import Formulas
from firmware_py.checks.signals.plausibility import Plausibility
from firmware_py.checks.signals.plausibility.table import NONE
from firmware_py.checks.timing.flood import BURST_RATE, ONE_ID, SPAN_US
from firmware_py.decide import names
from firmware_py.events import Event
from firmware_py.frames import EXTENDED, FD_BYTES, US, Array, FrameBatch, format_id, make_id
from firmware_py.model.profile import Profile
from firmware_py.preprocess.sessions import likeliest_start
from training.data.stream import run_lengths

ONE_ID_SPAN_US = ONE_ID.reach_us // 2  # the briefest such flood fills one


@dataclass(frozen=True)
class Trace:
    title: str
    t_us: Array
    values: Array
    normal: tuple[float, float] | None = None
    expected: Array | None = None  # for each value, where there is no one normal band
    focus_us: int | None = None  # when the evidence began, where the alert does not say
    bold: bool = False  # a few of its values are all that matters
    levels: tuple[str, ...] = ()  # what the values 0, 1 and so on stand for, if they are no numbers


@dataclass(frozen=True)
class Scene:
    """An alert, and the data frames around it."""

    alert: Event
    profile: Profile
    frames: FrameBatch

    @property
    def can_id(self) -> int:
        return make_id(int(self.alert["can_id"], 16), len(self.alert["can_id"]) > len("0x7FF"))

    @property
    def own(self) -> FrameBatch:
        return self.frames[self.frames.can_id == self.can_id]

    @property
    def field(self) -> Field:
        return Field(*self.alert["field"])

    @cached_property
    def flooding_id(self) -> int | None:
        """Of a flood on one ID, which is an alert about the whole bus."""
        if (self.alert["reason"], self.alert.get("expected")) != ("flood", BURST_RATE):
            return None
        before_us = round(self.alert["t"] * US) - self.frames.t_us
        recent = self.frames.can_id[(before_us >= 0) & (before_us <= ONE_ID.reach_us)]
        ids, counts = np.unique(recent, return_counts=True)
        return int(ids[counts.argmax()]) if len(ids) else None

    def rules(self, table: str) -> Array:
        """The ID's rows; of those, the offending field's if the table has fields."""
        every = self.profile.tables[table]
        rows: Array = every[every["can_id"] == self.can_id]
        if "field" in self.alert and "view" in (rows.dtype.names or ()):
            rows = rows[[Field.of(row) == self.field for row in rows]]
        return rows

    def values(self) -> Trace:
        own = self.own[self.own.length == self.rules(self.alert["reason"])["length"][0]]
        return Trace(str(self.field), own.t_us, self.field.read(payload_views(own.data)))


def trace(scene: Scene) -> Trace:
    if (can_id := scene.flooding_id) is not None:
        title, own = f"frames a second on {format_id(can_id)}", scene.frames.can_id == can_id
        rate = _per_second(title, scene, scene.frames.t_us[own], (0, BURST_RATE), ONE_ID_SPAN_US)
        return replace(rate, bold=True)
    if scene.alert["can_id"] is None:
        return _unknown_ids(scene) if scene.alert["reason"] == "unknown_ids" else _bus_rate(scene)
    return _TRACES.get(scene.alert["reason"], _period)(scene)


def _period(scene: Scene) -> Trace:
    t_us, normal = scene.own.t_us, None
    for row in scene.rules("ids"):
        period_ms, jitter_ms = row["period_us"] / 1000, row["jitter_us"] / 1000
        normal = (period_ms - jitter_ms, period_ms + jitter_ms) if period_ms else None
    return Trace("gap between frames, ms", t_us[1:], np.diff(t_us) / 1000, normal)


def _phase(scene: Scene) -> Trace:
    """Against the schedule of the first frames, so a step shows as one."""
    t_us, row = scene.own.t_us, scene.rules("timing")[0]
    angles = np.exp(2j * np.pi * (t_us - t_us[0]) / row["period_us"])
    phase_ms = (
        np.angle(angles / angles[: len(t_us) // 5 + 1].mean()) * row["period_us"] / 2000 / np.pi
    )
    limit_ms = float(scene.rules("clock")["limit_us"][0]) / 1000
    return Trace("phase within the period, ms", t_us, phase_ms, (-limit_ms, limit_ms))


def _per_second(
    title: str,
    scene: Scene,
    t_us: Array,
    normal: tuple[float, float] | None,
    span_us: int = SPAN_US,
) -> Trace:
    edges = np.arange(scene.frames.t_us.min(), scene.frames.t_us.max() + 1, span_us)
    counts = np.diff(np.sort(t_us).searchsorted(edges))
    return Trace(title, edges[1:], counts * US / span_us, normal)


def _bus_rate(scene: Scene) -> Trace:
    rules = scene.profile.tables.get("flood")
    normal = None if rules is None else (0.0, float(rules["most_frames"][-1]) * US / SPAN_US)
    return _per_second("frames a second on the bus", scene, scene.frames.t_us, normal)


def _unknown_ids(scene: Scene) -> Trace:
    unknown = ~np.isin(scene.frames.can_id, scene.profile.ids["can_id"])
    return _per_second("frames a second on unknown IDs", scene, scene.frames.t_us[unknown], (0, 0))


def _length(scene: Scene) -> Trace:
    seen = scene.rules("length")["length"]
    return Trace("length, bytes", scene.own.t_us, scene.own.length, (seen.min(), seen.max()))


def _counter(scene: Scene) -> Trace:
    raw, rule = scene.values(), scene.rules("counter")[0]
    steps = np.diff(raw.values) % int(rule["modulus"])
    return Trace(f"step of the counter in {raw.title}", raw.t_us[1:], steps, (rule["step"],) * 2)


def _checksum(scene: Scene) -> Trace:
    rules = scene.rules("checksum")
    raw, own = scene.values(), scene.own[scene.own.length == rules["length"][0]]
    due, applies = Formulas(rules).evaluate(own.data, np.zeros(len(own), np.intp))
    error = (raw.values - due)[applies]
    return Trace(f"the checksum in {raw.title}, less its due", raw.t_us[applies], error, (0, 0))


def _prediction(scene: Scene) -> Trace:
    """The signal, and what its own past or the first of its references gave for it."""
    reason = scene.alert["reason"]
    check = CHECKS[reason]
    assert issubclass(check, Plausibility)
    model = check.model(scene.profile)
    rows = model[model["can_id"] == scene.can_id]
    rows = rows[[Field.of(row) == scene.field for row in rows]]
    said = np.frombuffer(bytes.fromhex(scene.alert["data"]).ljust(FD_BYTES, b"\0"), np.uint8)
    rows = rows[[_on_page(row, payload_views(said[None]))[0] for row in rows]]
    row = rows[rows["reference"].any(axis=1).argmax()]
    t_us, values = _series(scene, row)
    raw = Trace(str(scene.field), t_us, values)
    if row["match"] != NONE and row["width"] > 1:
        raw = replace(raw, title=f"whether {raw.title} is {row['match']}")
    if "references" not in scene.alert:
        earlier = t_us[1:] <= scene.alert["t"] * US
        leap = (
            np.abs(np.diff(values)) * earlier * (t_us[1:] > (scene.alert["t"] - 3) * US)
        ).argmax()
        expected = np.where(np.arange(len(values)) > leap, values[leap], values)
        return _in_units(scene, replace(raw, expected=expected, focus_us=int(t_us[leap + 1])))
    for key, gain, offset in zip(row["reference"], row["gain"], row["offset"], strict=True):
        for other in model[model["key"] == key]:
            other_us, reference = _series(scene, other)
            if format_id(int(other["can_id"])) in scene.alert["references"] and len(reference):
                due = gain * reference[np.maximum(other_us.searchsorted(t_us) - 1, 0)] + offset
                return _in_units(scene, replace(raw, expected=due))
    return _in_units(scene, raw)


def _on_page(row: Array, views: Array) -> Array:
    page = Field(*(int(row[f"page_{part}"]) for part in Field._fields))
    on_page: Array = page.read(views) == row["page"]
    return on_page


def _series(scene: Scene, row: Array) -> tuple[Array, Array]:
    """The times and values of a row of the model."""
    frames = scene.frames
    own = frames[(frames.can_id == row["can_id"]) & (frames.length == row["length"])]
    views = payload_views(own.data)
    carried = _on_page(row, views)
    values = Field.of(row).read(views[carried])
    if row["match"] != NONE:
        values = (values == row["match"]).astype(int)
    return own.t_us[carried], wrapped(values, 1 << int(row["width"])) if row["signed"] else values


def _first_byte(scene: Scene) -> Trace:
    own = scene.own
    return Trace("the first byte of each frame", own.t_us, own.data[:, 0])


def _j1939(scene: Scene) -> Trace:
    """A claim is shown among all that its address sent, which a true owner then stops sending."""
    if j1939.pgn_of(scene.can_id) != j1939.ADDRESS_CLAIM:
        return _first_byte(scene)
    frames, address = scene.frames, scene.can_id & 0xFF
    is_claim = j1939.PgnFilter(j1939.ADDRESS_CLAIM)(frames.can_id)
    source = np.where(frames.can_id & EXTENDED, frames.can_id & 0xFF, j1939.EVERYONE)
    name = np.frombuffer(bytes.fromhex(scene.alert.get("data", "")).ljust(8, b"\0")[:8], np.uint8)
    is_new = (frames.data[:, :8] == name).all(axis=1)
    level = np.where(source == address, is_claim * (2 + is_new), 1)
    shown = (source == address) | (is_claim & (source == j1939.NO_ADDRESS))
    levels = "its messages", "an ECU gives up", "another NAME", "the new NAME"
    title = f"address 0x{address:02X}, and claims to it"
    return Trace(title, frames.t_us[shown], level[shown], bold=True, levels=levels)


def _services(scene: Scene) -> Trace:
    own = scene.own
    starts = [likeliest_start(bytes(d[:n])) for d, n in zip(own.data, own.length, strict=True)]
    if not any(starts):  # XCP
        return _first_byte(scene)
    asked = np.array([start.head[0] for start in starts if start])
    return Trace("the service requested", own.t_us[list(map(bool, starts))], asked)


def _blank(scene: Scene) -> Trace:
    own = scene.own
    ones = np.unpackbits(own.data, axis=1).sum(axis=1)
    return Trace("bits that are set", own.t_us, ones, (1, 8 * int(own.length.max()) - 1))


def _freeze(scene: Scene) -> Trace:
    raw, limit = scene.values(), scene.rules("freeze")["limit"][0]
    still = run_lengths(np.diff(raw.values, prepend=~raw.values[:1]) == 0)
    return Trace(f"frames for which {raw.title} has stood still", raw.t_us, still, (0, limit - 1))


def _replay(scene: Scene) -> Trace:
    own = scene.own
    noise = payload_views(own.data)[:, 0] & scene.rules("replay")["noise"][0]
    data = np.ascontiguousarray(noise).view(np.uint8).reshape(-1, 8)
    byte = int(np.count_nonzero(np.diff(data, axis=0), axis=0).argmax())
    return Trace(f"byte {byte}, whose noise normally never repeats", own.t_us, data[:, byte])


def _in_units(scene: Scene, raw: Trace) -> Trace:
    """As the DBC file's signal, where the field is just that signal."""
    if "signal" not in scene.alert:
        return raw
    row = names.find_signal(
        scene.rules("signals"), scene.field.bits, bytes.fromhex(scene.alert["data"])
    )
    if (
        row is None
        or row["kind"] & names.FLOAT
        or names.own_bits(row) != scene.field.bits
        or raw.title != str(scene.field)
    ):
        return replace(raw, title=f"{raw.title}, in {scene.alert['signal']}")
    title = f"{scene.alert['signal']}, {scene.alert.get('unit', 'no unit')}"
    scale, offset = float(row["scale"]), float(row["offset"])
    low, high = sorted(bound * scale + offset for bound in raw.normal or (0, 0))
    expected = None if raw.expected is None else raw.expected * scale + offset
    values = raw.values * scale + offset
    return Trace(title, raw.t_us, values, raw.normal and (low, high), expected, raw.focus_us)


_TRACES: dict[str, Callable[[Scene], Trace]] = {
    "clock": _phase,
    "length": _length,
    "counter": _counter,
    "checksum": _checksum,
    **dict.fromkeys((Plausibility.name, *REPLACED), _prediction),
    "diagnostics": _services,
    "j1939": _j1939,
    "blank": _blank,
    "freeze": _freeze,
    "replay": _replay,
}
