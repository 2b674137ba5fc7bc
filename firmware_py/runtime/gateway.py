"""The live loop: receiver, engine, reporter."""

from __future__ import annotations

import gc
import math
import sys
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial

from firmware_py.bundle import load_bundle
from firmware_py.bundle.signature import verify
from firmware_py.config.settings import Settings
from firmware_py.engine import Engine
from firmware_py.errors import PirdError
from firmware_py.events import Event, event
from firmware_py.frames import ERROR, US
from firmware_py.model.profile import Profile
from firmware_py.runtime.receiver import Receiver
from firmware_py.runtime.reporter import Reporter
from firmware_py.runtime.signals import Signals
from firmware_py.runtime.systemd import Systemd
from firmware_py.runtime.tuning import Tuning
from firmware_py.sources.base import Source

INCIDENTS_IN_STATUS = 8
COUNTS_IN_STATUS = ("frames", "dropped", "error_frames", "alerts", "suppressed", "suppressed_by")
LAST_DRAINS = 16  # at the end, for what has already arrived
SWITCH_INTERVAL_S = 0.001  # how long one thread may keep another waiting


def load_profile(settings: Settings) -> Profile:
    if settings.bundle is None:
        raise PirdError("no bundle; give --bundle DIR, or `bundle` in the --config file")
    checker = partial(verify, settings.trusted_key) if settings.trusted_key else None
    return load_bundle(settings.bundle, checker)


class Gateway:
    def __init__(self, settings: Settings, open_source: Callable[[], Source]) -> None:
        self._settings = settings
        self._signals, self._systemd = Signals(), Systemd()
        self._engine = Engine(load_profile(settings))
        self._reporter = Reporter(settings)
        self._tuning = Tuning(settings, self._reporter.notify)
        self._receiver = Receiver(settings.iface, open_source, self._reporter.notify)
        self._loader = ThreadPoolExecutor(1, "loader")
        self._loading: Future[tuple[Engine, int]] | None = None
        self._started_s = self._status_s = time.monotonic()
        self._lag_us = 0

    def run(self) -> None:
        """Until SIGTERM or SIGINT."""
        sys.setswitchinterval(SWITCH_INTERVAL_S)
        gc.freeze()  # or a full collection walks every imported module, and delays a batch
        try:
            self._tuning.keeper.start()
            self._receiver.connect()
            self._send_status()
            self._systemd.tell("READY=1")
            while not self._signals.stop:
                self._step()
            self._systemd.tell("STOPPING=1")
            self._finish()
        finally:
            self._tuning.keeper.close()
            self._reporter.close()
            self._receiver.close()

    def _step(self) -> None:
        if not self._take_frames(max(0.0, self._status_s - time.monotonic())):
            self._reporter.send(self._engine.tick(self._receiver.now_us()))
        self._reload_if_asked()
        self._reporter.update(self._receiver.now_us())
        if time.monotonic() >= self._status_s:
            self._send_status()
        self._systemd.feed_watchdog()

    def _take_frames(self, longest_s: float) -> int:
        count = 0
        batches = self._receiver.poll(longest_s)
        self._tuning.apply(self._engine)
        for frames, lost in batches:
            if lost is not None:
                self._engine.note_loss(lost)
            if len(frames):
                self._reporter.send(self._engine.feed(frames))
                count += int((frames.can_id & ERROR == 0).sum())
                self._lag_us = max(self._lag_us, self._receiver.now_us() - int(frames.t_us[0]))
                if self._reporter.captures:
                    self._reporter.captures.see(frames)
        return count

    def _reload_if_asked(self) -> None:
        """Load on another thread, so that the loop keeps draining."""
        if self._signals.reload and self._loading is None:
            self._signals.reload = False
            self._loading = self._loader.submit(self._load)
        if self._loading and self._loading.done():
            loading, self._loading = self._loading, None
            try:
                engine, trained = loading.result()
            except (PirdError, OSError) as error:
                self._reporter.notify("bundle_rejected", f"keeping the old bundle: {error}"[:300])
                return
            self._reporter.send(self._engine.finish())
            engine.incidents.next_number = self._engine.incidents.next_number
            self._engine = engine
            self._reporter.notify("bundle_loaded", f"now watching {trained} trained IDs")

    def _load(self) -> tuple[Engine, int]:
        self._tuning.reload()
        profile = load_profile(self._settings)
        return Engine(profile, self._engine.counts), len(profile.ids)

    def _send_status(self) -> None:
        engine, now_s = self._engine, time.monotonic()
        incidents = [incident.identity for incident in engine.incidents.open.values()]
        counts = engine.counts.as_fields()
        status = event(
            "status",
            self._receiver.now_us(),
            **{name: counts[name] for name in COUNTS_IN_STATUS},
            open_incidents=len(incidents),
            open=incidents[:INCIDENTS_IN_STATUS],
            lag_ms=round(self._lag_us / 1000),
            bus="down" if self._receiver.source is None else "quiet" if engine.asleep else "up",
            vehicle_on=engine.vehicle_on,
            fits=engine.fit.fits,
            uptime_s=round(now_s - self._started_s),
            next_s=self._settings.heartbeat_s,
        )
        if left_s := self._tuning.workshop_s:
            status["workshop_s"] = math.ceil(left_s)
        self._reporter.send([self._with_unsent(status)])
        self._status_s, self._lag_us = now_s + self._settings.heartbeat_s, 0

    def _finish(self) -> None:
        deadline_us = self._receiver.now_us()
        for _ in range(LAST_DRAINS):
            if (
                not self._receiver.source
                or not self._take_frames(0.0)
                or self._engine.now_us >= deadline_us
            ):
                break
        self._receiver.report_losses(now=True)
        now_us = self._receiver.now_us()
        self._reporter.send(self._engine.finish())
        self._reporter.update(now_us)
        self._reporter.send([self._with_unsent(self._engine.summary() | {"t": now_us / US})])

    def _with_unsent(self, fields: Event) -> Event:
        unsent = self._reporter.unsent()
        return {**fields, "unsent": unsent} if unsent else fields
