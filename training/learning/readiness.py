"""Whether a bundle has seen enough of its vehicle to be trusted, and what to record next."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import numpy as np

from firmware_py.can.fields import wrapped
from firmware_py.can.transport import is_session
from firmware_py.frames import format_id
from firmware_py.model.profile import NOT_READY, READY
from training.data.corpus import Corpus, Span
from training.data.rates import poisson_upper_bound
from training.data.signals import NUMBER, Signal, rows_of
from training.learning.rules import Rules
from training.learning.screening import Suspect, episodes_of

# A quiet hour shows fewer than 3 false alerts an hour, and brings the margins down to about 2.
ENOUGH_SECONDS = 3600
ENOUGH_CYCLES = 3  # so that two remain to learn from when one is held out
WIDER = 0.25  # of a range so far; `evaluate --simulate` takes this much for a lie
MAX_SHARE_WIDER = 0.05  # odometers, clocks and the weather never stop bringing new values
LISTED = 12

Readiness = dict[str, Any]


def assess(rules: Rules, suspects: Sequence[Suspect]) -> Readiness:
    """For the manifest."""
    spans = rules.corpus.spans
    held_out_s = sum(part.on_s for part in rules.tried)
    alerts = sum(any(alarm.alert for alarm in episode) for episode in episodes_of(rules.held_out))
    bound = poisson_upper_bound(alerts) * 3600 / held_out_s if held_out_s else None
    on_s, key_ons, key_offs, _ = map(sum, zip(*(span.usage for span in spans), strict=True))
    measured: Readiness = {
        "hours": round(on_s / 3600, 3),
        "key_cycles": max(key_ons, key_offs),
        "key_on": key_ons > 0,
        "sleep": any(map(_shows_sleep, spans)),
        "held_out": {
            "hours": round(held_out_s / 3600, 3),
            "false_alerts": alerts,
            "allowed": rules.calibration.allowed(held_out_s),
            "bound_per_hour": bound and float(f"{bound:.3g}"),
        },
        "unexplained": sum(suspect.alert for suspect in suspects),
        "last_drive": _news_of_the_last_drive(rules.corpus),
    }
    return with_verdict(measured, list(_what_is_missing(measured)))


def with_verdict(measured: Readiness, to_do: list[str]) -> Readiness:
    return {**measured, "verdict": NOT_READY if to_do else READY, "next": to_do}


def _shows_sleep(span: Span) -> bool:
    """A logger has nothing to write in a sleep, so a capture that ends after key-off counts."""
    capture = span.capture
    pauses = any(t_us > capture.first_us for t_us in capture.wakings_us)
    return pauses or capture.slept or (span.usage.ends_off and span.stop == capture.frames)


def _news_of_the_last_drive(corpus: Corpus) -> Readiness:
    """Of the only capture, its last quarter. A waking in which the vehicle stayed off is none."""
    last = max(
        (n for n, span in enumerate(corpus.spans) if span.usage.on_s), default=len(corpus.spans) - 1
    )
    drive, others = corpus.spans[last], corpus.spans[:last] + corpus.spans[last + 1 :]
    unseen = set(drive.schedules).difference(*(span.schedules for span in others))
    new = np.array(sorted(unseen), np.uint32)
    new = new[~is_session(new, False)]  # a tester is no part of the vehicle
    now, before = (_ranges(replace(corpus, spans=spans)) for spans in ((drive,), others))
    compared = [(key[0], now[key], before[key]) for key in now if key in before]
    wider = [
        can_id
        for can_id, (low, high), (least, most) in compared
        if max(least - low, 0) + max(high - most, 0) > WIDER * max(most - least, 1)
    ]
    return {
        "name": PurePath(drive.capture.name).name,
        "new_ids": list(map(format_id, new.tolist())),
        "signals": len(compared),
        "wider": len(wider),
        "wider_on": list(map(format_id, sorted(set(wider)))),
    }


def _ranges(corpus: Corpus) -> dict[tuple[int, Signal], tuple[int, int]]:
    """The least and the greatest reading of each number."""
    found = {}
    for stream in corpus.streams():
        for signal in (signal for signal in stream.layout if signal.kind == NUMBER):
            rows, steps = rows_of(signal.page, stream.views, stream.steps)
            raw = signal.field.read(stream.views)[rows][steps]
            raw = raw[raw != signal.missing]
            values = wrapped(raw, 1 << signal.field.width) if signal.signed else raw
            if len(values):
                found[stream.can_id, signal] = int(values.min()), int(values.max())
    return found


def _what_is_missing(measured: Readiness) -> Iterator[str]:
    held_out, last = measured["held_out"], measured["last_drive"]
    if not measured["hours"]:
        yield "Check that the captures are of one bus: most of its IDs hardly ever run together."
    if (minutes := math.ceil(ENOUGH_SECONDS / 60 - 60 * measured["hours"])) > 0:
        yield (
            f"Record {minutes} more minute(s) with the vehicle on. Include a cold start, "
            "standing, reversing, parking and every assistant."
        )
    if (cycles := ENOUGH_CYCLES - measured["key_cycles"]) > 0:
        yield f"Record {cycles} more drive(s), each from before key-on until after key-off."
    if not measured["key_on"]:
        yield "Record a key-on: the recorder must have power, and run, before the key is turned."
    if not measured["sleep"]:
        yield "Record a sleep: let the recorder run after key-off, until the bus falls silent."
    if measured["unexplained"]:
        yield (
            f"Look at the {measured['unexplained']} alert(s) that export found in the captures. "
            "Take out a capture with an attack, and give a harmless one to --harmless."
        )
    elif held_out["false_alerts"] > held_out["allowed"]:
        yield "Record again what the --harmless captures show, so that more than one drive has it."
    if last["new_ids"]:
        yield f"Record another drive like {last['name']}, the first with {listed(last['new_ids'])}."
    if last["wider"] > MAX_SHARE_WIDER * last["signals"]:
        yield (
            f"Record further drives, until one brings few new values. {last['name']} still widened "
            f"signals on {listed(last['wider_on'])}."
        )


def listed(names: Sequence[str]) -> str:
    return " ".join(names[:LISTED]) + f" and {len(names) - LISTED} more" * (len(names) > LISTED)
