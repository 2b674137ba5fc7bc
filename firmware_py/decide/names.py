"""Evidence as an event's fields, with the names that a DBC file or a standard gives."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from firmware_py.can import j1939
from firmware_py.can.pgn_names import StandardNames
from firmware_py.checks.base import BUS, Check, Evidence, Flags
from firmware_py.decide.aggregate import MAX_IDS_LISTED
from firmware_py.frames import Array, format_id
from firmware_py.model.profile import Profile

MESSAGES = np.dtype([("can_id", "<u4"), ("name", "S64"), ("sender", "S32")])
SIGNALS = np.dtype(
    [
        ("can_id", "<u4"),
        ("start", "<u2"),  # as in the DBC file: the lowest bit, or the highest if big-endian
        ("width", "u1"),  # 0: the row only gives an outer multiplexer of the signal of this name
        ("kind", "u1"),  # BIG_ENDIAN, SIGNED and FLOAT
        ("mux_start", "<u2"),  # the multiplexer, likewise; its width is 0 if there is none
        ("mux_width", "u1"),
        ("mux_kind", "u1"),
        ("mux_value", "<u4"),
        ("scale", "<f8"),
        ("offset", "<f8"),
        ("name", "S64"),
        ("unit", "S16"),
    ]
)
BIG_ENDIAN, SIGNED, FLOAT = 1, 2, 4
RANGE_END = 8  # in `mux_kind`: the row before holds for all values from its own up to this row's


def signal_bits(start: int, width: int, kind: int) -> list[int]:
    """Least significant first, numbered 8 x byte + bit."""
    if kind & BIG_ENDIAN:
        return [((start ^ 7) + step) ^ 7 for step in reversed(range(width))]
    return list(range(start, start + width))


def own_bits(row: Array) -> list[int]:
    return signal_bits(int(row["start"]), int(row["width"]), int(row["kind"]))


def find_signal(signals: Array, bits: list[int], payload: bytes) -> Array | None:
    """The row of the signal in this payload that shares the most with these bits."""
    best, best_share = None, 0.0
    ends = signals["mux_kind"] & RANGE_END != 0
    last = np.where(np.roll(ends, -1), np.roll(signals["mux_value"], -1), signals["mux_value"])
    outer = (signals["width"] == 0) & ~ends
    for at in ((signals["width"] > 0) & ~ends).nonzero()[0].tolist():
        row = signals[at]
        own = own_bits(row)
        share = len({*own} & {*bits}) / len({*own, *bits})
        if share > best_share and max(own) < 8 * len(payload):
            levels: dict[tuple[int, ...], bool] = {}
            for n in (at, *(outer & (signals["name"] == row["name"])).nonzero()[0]):
                mux = tuple(int(signals[n][f"mux_{part}"]) for part in ("start", "width", "kind"))
                values = range(int(signals[n]["mux_value"]), int(last[n]) + 1)
                levels[mux] = levels.get(mux) or _holds(payload, signal_bits(*mux), values)
            best, best_share = (row, share) if all(levels.values()) else (best, best_share)
    return best


def _holds(payload: bytes, bits: list[int], values: range) -> bool:
    return max(bits, default=0) < 8 * len(payload) and _raw(payload, bits) in values


def physical_value(row: Array, payload: bytes) -> float:
    width, kind = int(row["width"]), int(row["kind"])
    raw = _raw(payload, own_bits(row))
    value: float = raw - (raw >> (width - 1) << width) if kind & SIGNED else raw
    if kind & FLOAT and width in (16, 32, 64):
        value = float(np.frombuffer(raw.to_bytes(width // 8, "little"), f"<f{width // 8}")[0])
    return value * float(row["scale"]) + float(row["offset"])


def text(stored: Any) -> str:
    return bytes(stored).decode(errors="replace")


class Names:
    def __init__(self, profile: Profile) -> None:
        self._messages = profile.tables.get("messages", np.zeros(0, MESSAGES))
        is_proven = len(profile.tables.get("j1939", ()))
        self._standard = StandardNames(profile.ids["can_id"].tolist()) if is_proven else None
        self._signals = profile.tables.get("signals", np.zeros(0, SIGNALS))

    def fields(
        self, flags: Flags, n: int, position: int, can_id: int, checks: Iterable[Check]
    ) -> tuple[Evidence, dict[str, Any]]:
        """Of the nth flag, with what the `checks` can add about its frame."""
        evidence = flags.evidence(n)
        fields: dict[str, Any] = {"evidence": evidence.text}
        if evidence.observed is not None:
            fields.update(observed=evidence.observed, expected=evidence.expected)
        if evidence.field is not None:
            fields["field"] = list(evidence.field)
        for name in ("can_ids", "references", "suspects"):
            if ids := getattr(evidence, name):
                fields[name] = list(map(format_id, ids[:MAX_IDS_LISTED]))
        if evidence.payload is not None:
            fields["data"] = evidence.payload.hex().upper()
        fields.update(evidence.fields or {}, **j1939.id_fields(can_id))
        if can_id != BUS:
            fields.update(self.describe(can_id, evidence))
            for check in checks:
                fields.update(check.context(position, can_id))
        return evidence, fields

    def of(self, can_id: int) -> tuple[str, str]:
        """The message and its sender, or empty text. The file's names come first."""
        message, sender = self._standard.of(can_id) if self._standard else ("", "")
        for row in self._messages[self._messages["can_id"] == can_id]:
            return text(row["name"]) or message, text(row["sender"]) or sender
        return message, sender

    def describe(self, can_id: int, evidence: Evidence) -> dict[str, Any]:
        """The alert's `message`, `sender`, `signal`, `value` and `unit`, where they are known."""
        fields: dict[str, Any] = dict(zip(("message", "sender"), self.of(can_id), strict=True))
        if evidence.field is not None and evidence.payload is not None:
            signals = self._signals[self._signals["can_id"] == can_id]
            row = find_signal(signals, evidence.field.bits, evidence.payload)
            if row is not None:
                fields.update(signal=text(row["name"]), unit=text(row["unit"]))
                if np.isfinite(value := physical_value(row, evidence.payload)):
                    fields["value"] = float(f"{value:.8g}")
                    fields |= _in_units(row, evidence, fields)
        return {name: value for name, value in fields.items() if value != ""}


def _in_units(row: Array, evidence: Evidence, named: dict[str, Any]) -> dict[str, Any]:
    """A prediction as the file's signal: what that would be with the field as expected."""
    if not (evidence.predicted and evidence.field and evidence.payload):
        return {}
    due = bytearray(evidence.payload)
    for place, bit in enumerate(evidence.field.bits):
        due[bit // 8] &= ~(1 << bit % 8)
        due[bit // 8] |= (int(evidence.expected or 0) >> place & 1) << bit % 8
    expected, value = float(f"{physical_value(row, bytes(due)):.8g}"), named["value"]
    if expected == value or not np.isfinite(expected):
        return {}
    unit = f" {named['unit']}".rstrip()
    text = f"{named['signal']} is {value:g}{unit}, expected {expected:g}{unit}: {evidence.text}"
    return {"evidence": text, "observed": value, "expected": expected}


def _raw(payload: bytes, bits: list[int]) -> int:
    return sum((payload[bit // 8] >> bit % 8 & 1) << place for place, bit in enumerate(bits))
