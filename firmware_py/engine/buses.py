"""An engine for each bus of a bundle. They share nothing but the incidents' numbers."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from operator import itemgetter

import numpy as np

from firmware_py.can.streams import NEVER, find_slots
from firmware_py.decide.mutes import as_field
from firmware_py.engine.pipeline import Counts, Engine, Listener
from firmware_py.events import Event, event
from firmware_py.frames import US, FrameBatch
from firmware_py.model.profile import Profile
from firmware_py.preprocess.fit import MIN_SHARE_AT_HOME
from firmware_py.preprocess.state import fast_ids

Bus = str | None  # None is the only bus of its bundle, and its events name none


class Buses:
    def __init__(
        self, profiles: Mapping[Bus, Profile], counts: Mapping[Bus, Counts] | None = None
    ) -> None:
        """Buses that take over from others continue their `counts`."""
        self.engines = {
            bus: (Engine if len(profile.ids) else Listener)(profile, (counts or {}).get(bus))
            for bus, profile in profiles.items()
        }
        self.next_number = 1
        self._fast = {bus: p.ids["can_id"][fast_ids(p.ids)] for bus, p in profiles.items()}
        # When each other bus's fast IDs were first heard on this one.
        self._strays_us = {
            bus: {
                other: np.full(len(ids), -NEVER)
                for other, ids in self._fast.items()
                if other != bus and len(ids)
            }
            for bus in profiles
        }

    def feed(self, bus: Bus, frames: FrameBatch) -> list[Event]:
        self._note_strays(bus, frames)
        return self._call(bus, lambda engine: engine.feed(frames))

    def offer(self, bus: Bus, frames: FrameBatch) -> list[Event]:
        self._note_strays(bus, frames)
        return self._call(bus, lambda engine: engine.offer(frames))

    def tick(self, bus: Bus, t_us: int) -> list[Event]:
        return self._call(bus, lambda engine: engine.tick(t_us))

    def finish(self) -> list[Event]:
        return [item for bus in self.engines for item in self._call(bus, Engine.finish)]

    def scan(self, batches: Iterable[tuple[Bus, FrameBatch]]) -> Iterator[Event]:
        """Every event of a whole capture, the summary last. A reader gives a batch of each bus for
        one stretch of its file, and their events are put in order.
        """
        held: dict[Bus, list[Event]] = {}
        for bus, frames in batches:
            if bus in held:
                yield from self._in_order(held)
            held[bus] = self.feed(bus, frames)
        yield from self._in_order(held)
        yield from self.finish()
        yield self.summary()

    def totals(self) -> Event:
        """The counts of all buses together."""
        total, suppressed = Counter[str](), Counter[str]()
        for engine in self.engines.values():
            fields = engine.counts.as_fields()
            suppressed.update(fields.pop("suppressed_by"))
            total.update(fields)
        return {**total, "suppressed_by": dict(suppressed)}

    def summary(self) -> Event:
        if None in self.engines:
            return self.engines[None].summary()
        engines = self.engines.values()
        muted = as_field(sum((engine.mutes.counts for engine in engines), Counter()))
        buses = {bus: engine.counts.as_fields() for bus, engine in self.engines.items()}
        now_us = max(engine.now_us for engine in engines)
        return event("summary", now_us, **self.totals(), **muted, buses=buses)

    def _note_strays(self, bus: Bus, frames: FrameBatch) -> None:
        if not self.engines[bus].fit.fits:
            for other, first_us in self._strays_us[bus].items():
                slot, theirs = find_slots(self._fast[other], frames.can_id)
                np.minimum.at(first_us, slot[theirs], frames.t_us[theirs])

    def _in_order(self, held: dict[Bus, list[Event]]) -> list[Event]:
        events = [item for own in held.values() for item in own]
        if len(held) > 1:
            events.sort(key=itemgetter("t"))
        held.clear()
        return events

    def _call(self, bus: Bus, act: Callable[[Engine], list[Event]]) -> list[Event]:
        engine = self.engines[bus]
        engine.incidents.next_number = self.next_number
        events = act(engine)
        self.next_number = engine.incidents.next_number
        if bus is None:
            return events
        return [
            {**said, "channel": bus} for item in events for said in (item, *self._swap(bus, item))
        ]

    def _swap(self, bus: str, item: Event) -> Iterator[Event]:
        if item.get("reason") != "bundle_mismatch":
            return
        for other, first_us in self._strays_us[bus].items():
            if np.mean(first_us <= item["t"] * US) >= MIN_SHARE_AT_HOME:
                detail = (
                    f"the traffic on {bus} is that of {other}; swap the connectors, or the mapping"
                )
                yield {**item, "reason": "buses_swapped", "detail": detail, "carries": other}
                return
