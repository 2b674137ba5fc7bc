"""What was tested, with what, and when: all that it takes to check an evaluation, or repeat it."""

from __future__ import annotations

import datetime
import shlex
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from firmware_py import __version__
from firmware_py.bundle.signature import signer_of
from firmware_py.config.suppress_file import Entry
from firmware_py.frames import format_id
from training.data.cache import file_identity
from training.data.labels import labels_beside
from training.data.road import METADATA
from training.evaluation.outcomes import Evaluation, Outcome
from training.learning.promotion import captures_of

Provenance = dict[str, Any]


def provenance(
    evaluation: Evaluation,
    bundle: Path | None = None,
    suppress: Path | None = None,
    entries: Sequence[Entry] = (),
    dbc: Path | None = None,
) -> Provenance:
    """Without a `bundle`, the evaluation has done its own training."""
    outcomes, now = evaluation.outcomes, datetime.datetime.now(datetime.timezone.utc)
    profiles = {id(outcome.profile): outcome.profile for outcome in outcomes}.values()
    trained = {
        (own["name"], own.get("sha256"), own.get("digest")): own
        for profile in profiles
        for own in captures_of(profile)
    }
    by_path: dict[Path, list[Outcome]] = {}
    for outcome in outcomes:
        if outcome.path:
            by_path.setdefault(outcome.path, []).append(outcome)
    digest = next((profile.digest for profile in profiles), None)
    return {
        "release": __version__,
        "date": now.strftime("%Y-%m-%dT%H:%M:%SZ"),
        "command": shlex.join(_command()),
        "bundle": bundle and {"digest": digest, "signer": signer_of(bundle)},
        "captures": [_capture(path, own) for path, own in by_path.items()],
        "training_captures": [
            {key: own.get(key) for key in ("name", "sha256", "bytes", "seconds", "frames")}
            for own in trained.values()
        ],
        "dbc": dbc and _file(dbc),
        "suppression_file": suppress and _file(suppress),
        "suppressions": list(map(_entry, entries)),
    }


def _file(path: Path) -> dict[str, Any]:
    return {"name": path.name, **file_identity(path)}


def _command() -> list[str]:
    """Without the paths of this installation."""
    if Path(sys.argv[0]).stem == "pird":
        return ["pird", *sys.argv[1:]]
    return ["python", *sys.orig_argv[1:]]


def _capture(path: Path, outcomes: list[Outcome]) -> dict[str, Any]:
    spans = [outcome.case.span_s for outcome in outcomes]
    seconds = max(end for _, end in spans) - min(start for start, _ in spans)
    labels = path.with_name(METADATA) if outcomes[0].case.from_road else labels_beside(path)
    return {**_file(path), "seconds": round(seconds, 3), "labels": labels and _file(labels)}


def _entry(entry: Entry) -> dict[str, Any]:
    can_id = format_id(entry.can_id) if isinstance(entry.can_id, int) else entry.can_id
    fields = {name: getattr(entry, name) for name in ("reason", "signal", "channel", "why", "line")}
    return {"can_id": can_id, **fields, "until": entry.until and entry.until.isoformat()}


def facts(found: Provenance) -> Iterator[tuple[str, str]]:
    """Those that take one line each."""
    if bundle := found["bundle"]:
        yield "bundle", bundle["digest"]
        yield "signer", bundle["signer"] or "none: the bundle is not signed"
    else:
        yield "bundle", "none: this run did its own training"
    yield "release", f"pird-gateway {found['release']}"
    yield from ((key, found[key]) for key in ("date", "command"))
    for words, key in (("DBC file", "dbc"), ("suppression file", "suppression_file")):
        if own := found[key]:
            yield words, f"{own['name']}, SHA-256 {own['sha256']}"
    yield "suppressions in force", str(len(found["suppressions"]) or "none")
