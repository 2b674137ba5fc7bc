"""The layout and metadata of the ROAD dataset (Verma et al., PLoS ONE 19(1), 2024)."""

from __future__ import annotations

import json
import logging
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from firmware_py.config.text import decode_text
from firmware_py.errors import PirdError
from firmware_py.frames import US, make_id
from firmware_py.logs import find_logs
from training.data.truth import Attack

logger = logging.getLogger(__name__)

METADATA = "capture_metadata.json"
PUBLISHED = "ROAD is published at https://doi.org/10.5281/zenodo.10462796"
CREDIT = "the ROAD dataset, Verma et al., PLoS ONE 19(1) e0296879, 2024, CC BY 4.0."
KINDS = ("fabrication", "fuzzing", "masquerade")
MAX_METADATA_BYTES = 1 << 20
MASQUERADE = "_masquerade"


@dataclass(frozen=True)
class RoadCapture:
    name: str
    path: Path
    interval_us: tuple[int, int] | None  # from the first frame; None if nothing was injected
    can_id: int | None  # None for fuzzing
    edited: bool  # a masquerade: its twin, with the real sender's frames taken out

    @property
    def recording(self) -> str:
        """Twins share it, and must never be on opposite sides of a split."""
        return self.name.removesuffix(MASQUERADE)

    @property
    def attack_type(self) -> str:
        return re.sub(r"_attack(_\d+)?", "", self.name)

    def attacks(self, first_us: int) -> list[Attack]:
        if self.interval_us is None:
            return []
        kind = "masquerade" if self.edited else "fuzzing" if self.can_id is None else "fabrication"
        start_us, end_us = self.interval_us
        return [Attack(kind, first_us + start_us, first_us + end_us, self.can_id)]


def attacks_folder(root: Path) -> Path | None:
    """From the dataset's folder, the one that it was unpacked in, or `attacks` itself."""
    candidates = (root / "attacks", root / "road" / "attacks", root)
    return next((folder for folder in candidates if (folder / METADATA).is_file()), None)


def attack_captures(root: Path) -> list[RoadCapture]:
    """The captures with a known interval of injection."""
    folder = attacks_folder(root)
    if folder is None:
        raise PirdError(f"{root} has no attacks/{METADATA}; give ROAD's folder. {PUBLISHED}")
    listed = _listed(folder)
    missing = [capture.name for capture in listed if not capture.path.is_file()]
    found = [capture for capture in listed if capture.path.is_file() and capture.interval_us]
    if not found:
        raise PirdError(f"{folder} has none of the attack logs that {METADATA} lists. {PUBLISHED}")
    if missing:
        logger.warning("missing from %s: %s. %s", folder, ", ".join(missing), PUBLISHED)
    return found


def ambient_logs(root: Path) -> list[Path]:
    folder = (attacks_folder(root) or root).parent / "ambient"
    return find_logs([folder]) if any(folder.glob("*.log*")) else []


def capture_of(log: Path) -> RoadCapture | None:
    """What the metadata beside a log says of it, if anything."""
    if not (log.parent / METADATA).is_file():
        return None
    return next((c for c in _listed(log.parent) if c.name == log.name.partition(".log")[0]), None)


def _listed(folder: Path) -> list[RoadCapture]:
    path = folder / METADATA
    try:
        if path.stat().st_size > MAX_METADATA_BYTES:
            raise ValueError("it is over 1 MB")
        entries = json.loads(decode_text(path.read_bytes()))
        return [_capture(folder, name, entries[name]) for name in sorted(entries)]
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError) as error:
        raise PirdError(f"{path} is not ROAD's metadata ({error}). {PUBLISHED}") from error


def _capture(folder: Path, name: str, entry: dict[str, Any]) -> RoadCapture:
    interval, target = entry.get("injection_interval"), entry.get("injection_id") or "XXX"
    start_us, end_us = (round(float(seconds) * US) for seconds in interval or (0, 0))
    packed = folder / f"{name}.log.gz"
    return RoadCapture(
        name,
        packed if packed.is_file() else folder / f"{name}.log",
        (start_us, end_us) if interval else None,
        None if target.upper() == "XXX" else make_id(int(target, 16), False),
        bool(entry.get("modified")),
    )


def logs_in(path: Path) -> list[Path]:
    """ROAD's attack captures if this is its folder, and otherwise whatever logs are there."""
    if path.name != "ambient" and attacks_folder(path):
        return [capture.path for capture in attack_captures(path)]
    return find_logs([path])
