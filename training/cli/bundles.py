"""`inspect` for bundles: what protects each ID, and what changed from one bundle to another."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from firmware_py.bundle.folder import load_chosen
from firmware_py.cli import printable
from firmware_py.cli.columns import table
from firmware_py.errors import PirdError
from firmware_py.model.profile import Profile, verdict_of
from training.learning import threats
from training.learning.coverage import PAYLOAD_CHECKS, TIMING_CHECKS, bus_checks, covered
from training.learning.protection import changes, protection
from training.report.standing import coverage_lines, readiness_lines, track_record_lines

CAPTURES_LISTED = 20


def show_bundle(folder: Path, as_json: bool, channel: str | None = None) -> None:
    profiles = load_chosen(folder, channel)
    if as_json:
        _print_json({bus: _facts(profile) for bus, profile in profiles.items()}, bundle=str(folder))
        return
    for bus, profile in profiles.items():
        rows = protection(profile)
        title = f"{folder}{_of(bus)}: {len(rows)} IDs"
        print(*map(printable, [title, *_sources(profile), ""]), sep="\n")
        header = ["ID", "period ms", "frames", "seconds", "captures", "checks"]
        print(table(header, map(_row, rows), digits=0), end="\n\n")
        if raises := threats.by_id(profile):
            print(table(threats.ID_HEADER, raises), "", *coverage_lines(profile), "", sep="\n")
        try:
            lines = [*track_record_lines(profile), *readiness_lines(profile)]
        except (LookupError, TypeError, ValueError) as error:
            raise PirdError(f"the manifest of {folder} is damaged; export it again") from error
        print(*map(printable, lines), sep="\n", end="\n\n" if bus else "\n")


def compare_bundles(
    old_folder: Path, new_folder: Path, as_json: bool, channel: str | None = None
) -> None:
    olds, news = load_chosen(old_folder, channel), load_chosen(new_folder, channel)
    if channel is not None:
        olds, news = {None: next(iter(olds.values()))}, {None: next(iter(news.values()))}
    if olds.keys() != news.keys():
        raise PirdError("the two bundles are for different buses; choose one with --channel")
    compared = {
        bus: (list(changes(olds[bus], new)), _shares(olds[bus]), _shares(new))
        for bus, new in news.items()
    }
    if as_json:
        _print_json(
            {
                bus: {"before": before, "after": after, "changes": list(map(asdict, found))}
                for bus, (found, before, after) in compared.items()
            }
        )
        return
    for bus, (found, _, _) in compared.items():
        print(printable(f"From {old_folder} to {new_folder}{_of(bus)}:"))
        for change in found:
            print(f"  {change.can_id}: {change}")
        gained, lost = (sum(len(getattr(c, name)) for c in found) for name in ("gained", "lost"))
        print(f"{gained} rule(s) gained and {lost} lost." if found else "  no rule differs notably")
        tallies = (threats.tally(threats.claims(own[bus])) for own in (olds, news))
        rows = (
            [old[0], *(f"{a} -> {b}" for a, b in zip(old[1:-1], new[1:-1], strict=True))]
            for old, new in zip(*tallies, strict=True)
        )
        print(table(threats.TALLY_HEADER[:-1], rows))


def _of(bus: str | None) -> str:
    return f", bus {bus}" if bus else ""


def _print_json(by_bus: dict[str | None, dict[str, Any]], **first: str) -> None:
    print(json.dumps({**first, **(by_bus.get(None) or {"buses": by_bus})}))


def _facts(profile: Profile) -> dict[str, Any]:
    found: dict[str, Any] = {"origin": profile.origin, "bus_checks": bus_checks(profile)}
    found |= {"verdict": verdict_of(profile.origin)}
    return {**found, "protected": _shares(profile), "ids": protection(profile)}


def _shares(profile: Profile) -> dict[str, dict[str, float]]:
    frames = profile.ids["frames"]
    armed = {"timing": covered(profile, TIMING_CHECKS), "payload": covered(profile, PAYLOAD_CHECKS)}
    return {
        kind: {"ids": int(own.sum()), "traffic": round(float(frames[own].sum() / frames.sum()), 3)}
        for kind, own in armed.items()
    }


def _sources(profile: Profile) -> Iterator[str]:
    origin = profile.origin
    kind = "SIMULATED " * bool(origin.get("simulated"))
    yield f"Learned from {kind}{_listed(origin.get('captures', []))}"
    if origin.get("supplements"):
        yield f"Relaxed by {_listed(origin['supplements'])}"
    for number, update in enumerate(origin.get("updates", ()), 1):
        yield f"Update {number}: {' '.join(update['ids'])}, from {_listed(update['captures'])}"
    for episode in origin.get("left_out", ())[:CAPTURES_LISTED]:
        start_s, end_s = episode["seconds"]
        yield f"Left out: {episode['name']}, {start_s:.1f} to {end_s:.1f} s ({episode['check']})"


def _listed(captures: list[dict[str, Any]]) -> str:
    names = ", ".join(f"{c['name']} ({c['seconds']:,.0f} s)" for c in captures[:CAPTURES_LISTED])
    more = f" and {len(captures) - CAPTURES_LISTED} more" * (len(captures) > CAPTURES_LISTED)
    return f"{sum(capture['seconds'] for capture in captures):,.0f} s: {names}{more}"


def _row(row: dict[str, Any]) -> list[object]:
    checks = Counter(rule.partition(" ")[0] for rule in row["rules"])
    words = [
        name + f" x{count}" * (count > 1) + " (promoted)" * (name in row["promoted"])
        for name, count in checks.items()
    ] or ["nothing"]
    name = " ".join(filter(None, [row["can_id"], row["message"]]))
    update = f" (update {row['update']})" if row["update"] else ""
    columns = [row[key] for key in ("period_ms", "frames", "seconds", "captures")]
    return [name, *columns, ", ".join(words) + update]
