"""Gathers the evidence for a promotion: pages of track record, and captures that were held out."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePath

from firmware_py.bundle.track import PAGE_NAME, Page, read_page
from firmware_py.errors import PirdError
from firmware_py.host.disk import scratch_folder
from firmware_py.host.wildcards import matches
from firmware_py.logs import frames_by_bus
from firmware_py.logs.candump import bus_name
from firmware_py.logs.pulled import JOURNAL, pulled_inside, run_of_clip, run_of_drive
from firmware_py.model.profile import Profile
from training.data.corpus import Span
from training.learning.heldout import Tried, alarms_on
from training.learning.parallel import HEAVY_FRAMES, run_all
from training.learning.promotion import Promotion, captures_of, promote
from training.learning.reading import log_sources, read_sources
from training.learning.supplements import whole_spans

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Evidence:
    """For promotions, beyond the bundle's own held-out trials."""

    pages: Mapping[str, Page] = field(default_factory=dict)
    held_out: list[Path] = field(default_factory=list)

    def promote(
        self, profile: Profile, budget: float, bus: str | None, channel: str | None
    ) -> tuple[Profile, Promotion]:
        tried = try_on(profile, self.held_out, bus or channel)
        if self.held_out and not any(part.on_s for part in tried):
            logger.warning("--held-out counts nothing: it has no new drive that the bundle fits")
        return promote(profile, budget, self.pages, bus or channel, tried)


def pages_in(folder: Path) -> list[Path]:
    """In a journal's folder, or in one that was pulled."""
    found = [*folder.glob("track-*"), *folder.glob(f"{JOURNAL}/track-*")]
    return sorted(path for path in found if PAGE_NAME.fullmatch(path.name))


def read_pages(named: Iterable[Path], beside: Iterable[Path] = ()) -> dict[str, Page]:
    """By file. Of two copies of a page, the later counts. A folder `beside` need not have any."""
    paths = [page for path in beside for folder in matches(path) for page in pages_in(folder)]
    files = {found for path in named for found in matches(path)}
    for path in sorted(files):
        if not (own := pages_in(path) if path.is_dir() else [path]):
            remedy = pulled_inside(path) or "drive with a bundle on the gateway, and pull again"
            raise PirdError(f"{path} holds no track record; {remedy}")
        paths += own
    latest: dict[str, tuple[tuple[float, int], str, Page]] = {}
    for path in sorted(set(paths)):
        try:
            page = read_page(path)
        except PirdError as error:
            if path in files:
                raise
            logger.warning("left out: %s", error)
            continue
        size = page.seconds, sum(tally.fired for tally in page.rows.values())
        if page.serial not in latest or size > latest[page.serial][0]:
            latest[page.serial] = size, str(path), page
    return {name: page for _, name, page in latest.values()}


def try_on(profile: Profile, paths: Sequence[Path], channel: str | None) -> list[Tried]:
    """Clips are no evidence, as they were chosen for their incidents; nor is what was learned."""
    paths = [path for path in paths if not run_of_clip(path.name) and _has(path, channel)]
    if not paths:
        return []
    trained = captures_of(profile)
    known = {capture.get("digest") for capture in trained}
    # A drive that was pulled before its end has grown since.
    known |= {capture["name"] for capture in trained if run_of_drive(capture["name"])}
    with scratch_folder() as scratch:
        read = read_sources(log_sources(paths, channel, ()), scratch)[0]
        fresh = [c for c in read if known.isdisjoint((c.digest, PurePath(c.name).name))]
        if learned := len(read) - len(fresh):
            logger.warning(
                "%d of the --held-out captures were trained on, and count nothing", learned
            )
        jobs = [(profile, span) for span in whole_spans(fresh)]
        return run_all("held out", _try, jobs, sum(c.frames for c in fresh) > HEAVY_FRAMES)


def _has(path: Path, channel: str | None) -> bool:
    return channel is None or not frames_by_bus(path).keys().isdisjoint(
        (channel, bus_name(channel))
    )


def _try(profile: Profile, span: Span) -> Tried:
    tried: list[Tried] = []
    list(alarms_on(profile, [span], 0.0, tried))
    return tried[0]
