"""The live loop: receivers, engines, reporter."""

from __future__ import annotations

import logging
import math
import sys
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path

from firmware_py import sources
from firmware_py.bundle import load_bundle, load_buses
from firmware_py.bundle.signature import verify
from firmware_py.config.settings import Settings
from firmware_py.config.wiring import named_buses, wiring
from firmware_py.engine.buses import Bus, Buses
from firmware_py.errors import PirdError
from firmware_py.events import ALERT, Event, event
from firmware_py.frames import US
from firmware_py.host import memory
from firmware_py.model.profile import UNTRAINED, Profile, with_setting
from firmware_py.runtime.receiver import POLL_INTERVAL_S
from firmware_py.runtime.reporter import Reporter
from firmware_py.runtime.signals import Signals
from firmware_py.runtime.systemd import Systemd
from firmware_py.runtime.tuning import Tuning
from firmware_py.runtime.watch import Watch, in_turn, overall
from firmware_py.sources.base import Source

logger = logging.getLogger(__name__)

INCIDENTS_IN_STATUS = 8
START_S = 10.0  # twice what `ip` is given, and many times an adapter's probing
LAST_DRAINS = 16  # at the end, for what has already arrived
SWITCH_INTERVAL_S = 0.001  # how long one thread may keep another waiting


def load_profile(settings: Settings) -> Profile:
    """For a bundle of one bus."""
    profile = load_bundle(*_bundle_and_checker(settings))
    return with_setting({None: profile}, settings.anomalies_as_alerts)[None]


def load_profiles(settings: Settings) -> dict[Bus, Profile]:
    if settings.record and not settings.bundle:
        return dict.fromkeys(named_buses(settings) or [None], UNTRAINED)
    return with_setting(load_buses(*_bundle_and_checker(settings)), settings.anomalies_as_alerts)


def _bundle_and_checker(settings: Settings) -> tuple[Path, Callable[[Path, bytes], None] | None]:
    if settings.bundle is None:
        raise PirdError(
            "no bundle; give --bundle DIR, or `bundle` in the --config file, or only --record DIR"
        )
    return settings.bundle, partial(verify, settings.trusted_key) if settings.trusted_key else None


class Gateway:
    def __init__(
        self,
        settings: Settings,
        open_source: Callable[[], Source] | None = None,
        open_bus: Callable[[Settings], Source] = sources.open_source,
    ) -> None:
        """`open_bus` is given each bus's settings, unless `open_source` opens the only one."""
        memory.prepare_to_load()
        self._settings = settings
        self._signals, self._systemd = Signals(), Systemd()
        profiles = load_profiles(settings)
        wired = wiring(settings, profiles)
        for bus in profiles.keys() - wired.keys():
            logger.warning("the bundle's bus %s has no interface, and is not watched", bus)
        self._buses = Buses({bus: profiles[bus] for bus in wired})
        self._reporter = Reporter(settings, next(iter(profiles.values())).digest)
        self._reporter.follow(self._buses.engines)
        self._tuning = Tuning(settings, self._reporter.notify)
        self._watches = [
            Watch(
                bus,
                own,
                open_source if open_source and not bus else partial(open_bus, own),
                self._reporter.notify,
            )
            for bus, own in wired.items()
        ]
        sources.preload(settings)
        self._loader = ThreadPoolExecutor(1, "loader")
        self._loading: Future[tuple[Buses | None, list[Profile]]] | None = None
        self._started_s = self._status_s = time.monotonic()

    def run(self) -> None:
        """Until SIGTERM or SIGINT."""
        sys.setswitchinterval(SWITCH_INTERVAL_S)
        memory.settle()
        try:
            self._tuning.keeper.start()
            for watch in self._watches:
                watch.receiver.connect(0.0)
            while not self._signals.stop and self._is_starting():
                self._watch_buses(POLL_INTERVAL_S)
            self._send_status()
            self._systemd.tell("READY=1")
            while not self._signals.stop:
                self._step()
            self._systemd.tell("STOPPING=1")
            self._finish()
        finally:
            self._tuning.keeper.close()
            self._reporter.close()
            for watch in self._watches:
                watch.receiver.close()

    def _now_us(self) -> int:
        return self._watches[0].receiver.now_us()

    def _is_starting(self) -> bool:
        """The first heartbeat waits for each interface's first answer. Detection does not."""
        in_time = time.monotonic() < self._started_s + START_S
        return in_time and not all(watch.receiver.was_tried for watch in self._watches)

    def _watch_buses(self, longest_s: float) -> None:
        for watch, wait_s in in_turn(self._watches, longest_s):
            # Frames that have gathered while it opened are older than a tick would be.
            is_open = watch.receiver.source is not None
            if not self._take_frames(watch, wait_s) and (is_open or watch.receiver.is_down):
                self._reporter.send(self._buses.tick(watch.bus, watch.receiver.now_us()))

    def _step(self) -> None:
        self._watch_buses(max(0.0, self._status_s - time.monotonic()))
        self._reload_if_asked()
        self._reporter.update(self._now_us(), all(w.receiver.source for w in self._watches))
        if time.monotonic() >= self._status_s:
            self._send_status()
        self._systemd.feed_watchdog()

    def _take_frames(self, watch: Watch, longest_s: float) -> bool:
        """Whether any came, error frames aside."""
        batches, engine = watch.receiver.poll(longest_s), self._buses.engines[watch.bus]
        self._tuning.apply(engine, watch.name)
        before = engine.counts.frames + engine.counts.remote_frames
        for frames, lost in batches:
            if lost is not None:
                engine.note_loss(lost)
                watch.lost = (watch.lost or 0) + lost
            if len(frames):
                self._reporter.see(watch.as_logged(frames), watch.name)
                self._reporter.send(self._buses.offer(watch.bus, frames))
                watch.lag_us = max(watch.lag_us, watch.receiver.now_us() - int(frames.t_us[0]))
                if frames.t_us[-1] < engine.onset_until_us:
                    watch.receiver.hurry()
        return engine.counts.frames + engine.counts.remote_frames > before

    def _reload_if_asked(self) -> None:
        """Load and build on another thread, so that the loop keeps draining."""
        if self._signals.reload and self._loading is None:
            self._signals.reload = False
            memory.prepare_to_load()
            self._loading = self._loader.submit(self._load)
        if self._loading and self._loading.done():
            self._take_over(self._loading)
            self._loading = None
            memory.settle()

    def _take_over(self, loading: Future[tuple[Buses | None, list[Profile]]]) -> None:
        try:
            buses, profiles = loading.result()
        except (PirdError, OSError) as error:
            self._reporter.notify("bundle_rejected", f"keeping the old bundle: {error}"[:300])
            return
        if buses:
            self._reporter.send(self._buses.finish())
            buses.next_number, self._buses = self._buses.next_number, buses
            self._reporter.follow(buses.engines)
        self._reporter.bundle = profiles[0].digest
        trained = sum(len(profile.ids) for profile in profiles)
        when = "now" if buses else "it is unchanged: still"
        self._reporter.notify("bundle_loaded", f"{when} watching {trained} trained IDs")

    def _load(self) -> tuple[Buses | None, list[Profile]]:
        """An unchanged bundle needs no new engines, which would forget the open incidents."""
        self._tuning.reload()
        loaded, engines = load_profiles(self._settings), self._buses.engines
        if not engines.keys() <= loaded.keys():
            raise PirdError("the new one is for other buses; restart the gateway")
        profiles = {bus: loaded[bus] for bus in engines}
        if all(profile.digest == self._reporter.bundle for profile in profiles.values()):
            return None, [*profiles.values()]
        return Buses(profiles, {bus: e.counts for bus, e in engines.items()}), [*profiles.values()]

    def _send_status(self) -> None:
        engines, now_s = self._buses.engines, time.monotonic()
        each = {watch.bus: watch.status(engines[watch.bus]) for watch in self._watches}
        incidents = [
            incident.identity | {"grade": incident.grade} | ({"channel": bus} if bus else {})
            for bus, engine in engines.items()
            for incident in engine.incidents.open.values()
        ]
        incidents.sort(key=lambda incident: incident["grade"] != ALERT)
        status = event(
            "status",
            self._now_us(),
            **(
                each.get(None) or {**overall([*each.values()], self._buses.totals()), "buses": each}
            ),
            open=incidents[:INCIDENTS_IN_STATUS],
            uptime_s=round(now_s - self._started_s),
            next_s=self._settings.heartbeat_s,
        )
        if self._reporter.drives:
            status["recorded"] = self._reporter.drives.status
        if not self._settings.bundle:
            status["detecting"] = False
        if left_s := self._tuning.workshop_s:
            status["workshop_s"] = math.ceil(left_s)
        self._reporter.send([self._with_unsent(status)])
        self._status_s = now_s + self._settings.heartbeat_s

    def _finish(self) -> None:
        for watch in self._watches:
            receiver, deadline_us = watch.receiver, watch.receiver.now_us()
            for _ in range(LAST_DRAINS):
                if not (receiver.source and self._take_frames(watch, 0.0)):
                    break
                if self._buses.engines[watch.bus].now_us >= deadline_us:
                    break
            receiver.report_losses(now=True)
        now_us = self._now_us()
        self._reporter.send(self._buses.finish())
        self._reporter.update(now_us)
        self._reporter.send([self._with_unsent(self._buses.summary() | {"t": now_us / US})])

    def _with_unsent(self, fields: Event) -> Event:
        unsent = self._reporter.unsent()
        return {**fields, "unsent": unsent} if unsent else fields
