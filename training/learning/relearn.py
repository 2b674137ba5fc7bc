"""Learns chosen IDs again from new drives, and keeps the rest of a bundle as it is."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from firmware_py.checks import CURRENT
from firmware_py.checks.base import BUS
from firmware_py.checks.signals.plausibility import Plausibility
from firmware_py.errors import PirdError
from firmware_py.frames import Array, format_id
from firmware_py.model.profile import Profile
from training.learning.heldout import Alarm, alarms_in, count_misfires, disarm
from training.learning.learn import Learned, Source, learn_from
from training.learning.options import Options
from training.learning.promotion import without_promotions

NAMES = ("messages", "signals")
SAME_SIGNAL = [
    "can_id",
    "length",
    "view",
    "shift",
    "width",
    "page_width",
    "page",
    "match",
    "signed",
]


@dataclass(frozen=True)
class Relearned:
    profile: Profile
    fresh: Learned  # from the new drives alone
    others: list[Alarm]  # that the new drives still raise, on IDs that were not chosen


def relearn(
    old: Profile, can_ids: Collection[int], sources: Sequence[Source], options: Options
) -> Relearned:
    """An ID that the new drives lack is forgotten."""
    if old.model is None or old.model.paper:
        raise PirdError("a --paper bundle has one model for all IDs; export it anew")
    checks = tuple(name for name in old.checks if name in CURRENT) or ("forest",)
    budget = float(old.origin.get("budget", options.false_alerts_per_hour))
    fresh = learn_from(sources, replace(options, checks=checks, false_alerts_per_hour=budget))
    chosen = np.array(sorted(can_ids), np.uint32)
    known = np.concatenate([old.ids["can_id"], fresh.profile.ids["can_id"]])
    if len(nowhere := np.setdiff1d(chosen, known)):
        name = format_id(int(nowhere[0]))
        raise PirdError(f"{name} is neither in the bundle nor in the captures; check --ids")
    if not np.isin(old.ids["can_id"], fresh.profile.ids["can_id"]).any():
        raise PirdError("the captures have no ID in common with the bundle; check both")
    tables = _spliced(old, _adapted(old, fresh.profile.tables, chosen), chosen)
    profile = replace(old, tables=tables, origin=_origin(old, fresh.profile, chosen))
    left_out = [suspect for suspect in fresh.suspects if suspect.left_out]
    alarms = [
        alarm
        for source in sources
        for alarm in alarms_in(profile, source.name, source.batches())
        if not any(s.capture == source.name and s.covers(alarm.first_us) for s in left_out)
    ]
    own = [misfire for misfire in count_misfires(alarms) if misfire.can_id in can_ids]
    others = [a for a in alarms if a.misfire.can_id not in (*can_ids, BUS) and not a.sustains]
    return Relearned(replace(profile, tables=disarm(tables, own)), fresh, others)


def _adapted(old: Profile, fresh: Mapping[str, Array], chosen: Array) -> dict[str, Array]:
    """The chosen IDs' new rows, in the old bundle's terms."""
    assert old.model is not None
    rows = {name: table[np.isin(table["can_id"], chosen)] for name, table in fresh.items()}
    rows["forest"]["threshold"] = old.model.threshold  # the old model scores their new residuals
    rows["proofs"] = without_promotions(rows["proofs"])  # only the whole bundle can earn those
    if "timing" not in old.tables:  # its model needs floors under the moments, which these lack
        del rows["forest"]
    if "groups" in old.tables:  # groups have other numbers there, and an ECU stays in its own
        before = old.tables["groups"][
            np.isin(old.tables["groups"]["can_id"], rows["groups"]["can_id"])
        ]
        rows["groups"]["group"], rows["groups"]["reacts"] = 0, True
        for column in ("group", "ignition"):
            rows["groups"][column][rows["groups"]["can_id"].searchsorted(before["can_id"])] |= (
                before[column]
            )
    if not len(old.tables.get("j1939", ())):
        rows.pop("j1939", None)
    if Plausibility.name in rows:
        _rekey(
            rows[Plausibility.name], fresh[Plausibility.name], old.tables[Plausibility.name], chosen
        )
    return rows


def _rekey(rows: Array, fresh: Array, old: Array, chosen: Array) -> None:
    """Give the rows keys that the old table never used, and lead their references into it.

    Old rows keep their references to the chosen IDs' old keys. Those are now no references, which
    is right: an update may have changed a signal's scale.
    """
    first = max(int(old["key"].max(initial=0)), int(old["reference"].max(initial=0)))
    kept = old[~np.isin(old["can_id"], chosen) & (old["exit_step"] == 0)]
    old_key = dict(zip(kept[SAME_SIGNAL].tolist(), kept["key"].tolist(), strict=True))
    pairs = zip(fresh["key"].tolist(), fresh[SAME_SIGNAL].tolist(), strict=True)
    new_key = {key: old_key.get(signal, 0) for key, signal in pairs}
    new_key |= {key: first + key for key in rows["key"].tolist()}
    for column in ("key", "reference"):
        mapped = [new_key.get(key, 0) for key in rows[column].ravel().tolist()]
        rows[column] = np.reshape(mapped, rows[column].shape)


def _spliced(old: Profile, new: Mapping[str, Array], chosen: Array) -> dict[str, Array]:
    tables = {}
    for name, table in old.tables.items():
        # Without a DBC file the old names stay, for the IDs that still exist.
        gone = (
            np.setdiff1d(chosen, new["ids"]["can_id"])
            if name in NAMES and name not in new
            else chosen
        )
        kept = ~np.isin(table["can_id"], gone)
        if name == "held_out":  # the old rules' hours go with them, but they did fire
            table, kept = table.copy(), kept | (table["fired"] > 0)
            table[["seconds", "recorded_seconds"]][np.isin(table["can_id"], gone)] = 0
        if "reference_id" in (table.dtype.names or ()):
            kept &= ~np.isin(table["reference_id"], chosen)
        rows = np.concatenate([table[kept], new.get(name, table[:0])])
        tables[name] = rows[rows["can_id"].argsort(kind="stable")]
    return {**{name: new[name] for name in (*NAMES, "fast_packets") if name in new}, **tables}


def _origin(old: Profile, fresh: Profile, chosen: Array) -> dict[str, Any]:
    names = [format_id(can_id) for can_id in chosen.tolist()]
    shown_by = {n: c for n, c in old.origin.get("captures_by_id", {}).items() if n not in names}
    shown_by |= {n: c for n, c in fresh.origin["captures_by_id"].items() if n in names}
    update = {"ids": names, "captures": fresh.origin["captures"]}
    updates = [*old.origin.get("updates", []), update]
    return {**old.origin, "captures_by_id": shown_by, "updates": updates}
