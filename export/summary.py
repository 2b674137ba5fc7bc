"""What export tells the user: what was learned, what it protects, and whether it is ready."""

from __future__ import annotations

import shlex
import textwrap
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from firmware_py.checks.base import BUS
from firmware_py.checks.timing.features import MAX_CROWDED_PERIOD_US
from firmware_py.cli import printable
from firmware_py.cli.columns import table
from firmware_py.decide.grades import Grader
from firmware_py.engine.track import RuleKey
from firmware_py.frames import format_id
from firmware_py.model.profile import NOT_READY, READY, Profile, verdict_of
from training.learners.calibration import Calibration
from training.learning import threats
from training.learning.coverage import bus_checks, coverage
from training.learning.learn import Learned
from training.learning.promotion import Promotion
from training.learning.protection import changes
from training.learning.readiness import ENOUGH_SECONDS, listed
from training.learning.relearn import Relearned
from training.learning.screening import Suspect
from training.learning.vehicles import Differences
from training.report.standing import coverage_lines, readiness_lines, track_record_lines

REMARKS_LISTED = 12
WIDTH = 100


def summarize(learned: Learned, folder: Path, onnx_error: float) -> str:
    profile = learned.profile
    return _filled(
        [*_overview(learned, folder, onnx_error), *_calibration(profile)],
        [*coverage_lines(profile), *_slow_bus(profile)],
        _by_id(profile),
        _dbc(learned),
        _sisters(learned.differences),
        _supplements(profile),
        *_suspects(learned.suspects),
        _promotion(profile, learned.promotion) if learned.promotion else (),
        readiness_lines(profile),
    )


def summarize_update(old: Profile, result: Relearned, folder: Path) -> str:
    names = " ".join(result.profile.origin["updates"][-1]["ids"])
    lines = [
        f"Wrote {folder}",
        f"Learned {names} again, from {_seconds(result.fresh.profile):,.0f} s.",
    ]
    lines += [f"{change.can_id}: {change}" for change in changes(old, result.profile)]
    if others := sorted({alarm.misfire.can_id for alarm in result.others}):
        lines += [
            "",
            f"The new captures still raise incidents on {_listed(others)}, such as: "
            f"{result.others[0].text}. If those IDs have changed too, add them to --ids.",
        ]
    return _filled(lines, *_suspects(result.fresh.suspects), _verdict_so_far(old))


def summarize_promotion(old: Profile, new: Profile, promotion: Promotion) -> str:
    was = Grader(old)
    lost = [r for r, own in promotion.rules.items() if was.is_promoted(*r) and not own.promoted]
    undone = f"{len(lost)} rule(s) give anomalies again, as they do not meet this smaller budget."
    lines = [*_promotion(new, promotion, True), *[undone] * bool(lost)]
    return _filled(lines, coverage_lines(new), _verdict_so_far(new))


def verdict_of_buses(profiles: Mapping[str, Profile]) -> str:
    lacking = [bus for bus, profile in profiles.items() if verdict_of(profile.origin) != READY]
    verdict = f"{NOT_READY}, because of {', '.join(lacking)}" if lacking else READY
    return printable(f"Verdict on all buses: {verdict}.")


def _verdict_so_far(profile: Profile) -> Iterator[str]:
    if verdict := verdict_of(profile.origin):
        yield f"Verdict, as when it was trained: {verdict}."


def _filled(*paragraphs: Iterable[str]) -> str:
    def fill(line: str) -> str:
        return textwrap.fill(
            printable(line),
            WIDTH,
            subsequent_indent="    ",
            break_on_hyphens=False,
            break_long_words=False,
        )

    return "\n\n".join(filter(None, ("\n".join(map(fill, lines)) for lines in paragraphs)))


def _seconds(profile: Profile) -> float:
    return float(sum(capture["seconds"] for capture in profile.origin["captures"]))


def _listed(ids: Iterable[int]) -> str:
    return listed([format_id(can_id) for can_id in ids])


def _subject(can_id: int) -> str:
    return "the bus" if can_id == BUS else format_id(can_id)


def _overview(learned: Learned, folder: Path, onnx_error: float) -> Iterator[str]:
    profile, captures = learned.profile, learned.profile.origin["captures"]
    kind = "SIMULATED" if profile.origin["simulated"] else "benign"
    yield f"Wrote {folder}"
    yield (
        f"Learned {len(profile.ids)} IDs ({(profile.ids['period_us'] > 0).sum()} on a schedule) "
        f"from {sum(c['frames'] for c in captures):,} frames: {_seconds(profile):,.0f} s "
        f"of {kind} traffic in {len(captures)} capture(s)."
    )
    if model := profile.model:
        yield (
            f"Model: {learned.detector.name} on {len(model.features)} features, threshold "
            f"{model.threshold:.3f}, k = {model.k}; "
            f"ONNX is within {onnx_error:.0e} of scikit-learn."
        )
    if dropped := Counter(misfire.check for misfire in learned.misfires):
        each = ", ".join(f"{count} of {check}" for check, count in sorted(dropped.items()))
        yield f"Rules dropped because they fired on held-out data: {each}."


def _calibration(profile: Profile) -> Iterator[str]:
    if profile.origin["simulated"] or profile.paper:
        return
    seconds = _seconds(profile)
    calibration = Calibration(profile.origin["budget"], len(profile.ids))
    yield (
        f"For a budget of {calibration.false_alerts_per_hour:g} false alerts an hour, limits lie "
        f"{calibration.margin(seconds):.1f} times beyond what training showed."
    )
    if seconds < ENOUGH_SECONDS:
        yield (
            "Little data makes the detector less sensitive: with an hour, that factor would be "
            f"{calibration.margin(ENOUGH_SECONDS):.1f}."
        )
    if seconds < calibration.enough_s:
        yield f"With under {calibration.enough_s:,.0f} s, few payloads are checked for freezing."
    if not (profile.tables["groups"]["ignition"].any() or profile.origin["readiness"]["key_on"]):
        yield "No capture shows key-on or key-off, so an ECU that stops first may be an anomaly."


def _slow_bus(profile: Profile) -> Iterator[str]:
    period_us = profile.ids["period_us"]
    if profile.paper:
        return
    if not period_us.any():
        yield "No ID keeps a schedule, so only the checks of the whole bus are of use."
    elif (fastest_us := period_us[period_us > 0].min()) > MAX_CROWDED_PERIOD_US:
        armed = [name for name, column in coverage(profile).items() if column.any()]
        yield (
            f"This is a slow bus: no ID is sent more often than every {fastest_us / 1000:.0f} ms. "
            f"It supports {', '.join([*armed, *bus_checks(profile)])}; most take several periods."
        )


def _by_id(profile: Profile) -> Iterator[str]:
    """IDs that are protected alike share a row, and the best protected come first."""
    if profile.paper:
        return
    alike: dict[tuple[str, ...], list[str]] = {}
    for can_id, own in threats.claims(profile).items():
        alike.setdefault(tuple(claim.grade for claim in own.values()), []).append(format_id(can_id))
    yield (header := "  ".join(f"{threat:8}" for threat in threats.THREATS) + "  ") + "IDs"
    for grades in sorted(alike, key=lambda grades: list(map(threats.GRADES.index, grades))):
        cells = (f"{g:{max(len(t), 8)}}" for g, t in zip(grades, threats.THREATS, strict=True))
        first, rest = "  ".join(cells) + "  ", " " * len(header)
        ids = " ".join(alike[grades])
        yield from textwrap.wrap(ids, WIDTH, initial_indent=first, subsequent_indent=rest)


def _dbc(learned: Learned) -> Iterator[str]:
    profile, remarks = learned.profile, learned.remarks
    if "messages" in profile.tables:
        yield f"{profile.origin['dbc']} names {len(profile.tables['messages'])} of the IDs."
        if remarks:
            yield f"It disagrees with the traffic, which is trusted, in {len(remarks)} place(s):"
            yield from (f"  {remark}" for remark in remarks[:REMARKS_LISTED])


def _sisters(found: Differences | None) -> Iterator[str]:
    if found is None:
        return
    yield f"The captures are of {len(found.vehicles)} vehicles, by their folders or serial numbers:"
    yield from (f"  {number}: {name}" for number, name in enumerate(found.vehicles, 1))
    yield f"{len(found.ids)} ID(s) differ between them" + (":" if found.ids else ".")
    alike: dict[str, list[str]] = {}
    for can_id, each in found.ids.items():
        numbers = {w: [str(n) for n, own in enumerate(each, 1) if own == w] for w in each}
        words = "; ".join(f"{own} on {', '.join(which)}" for own, which in numbers.items())
        alike.setdefault(words, []).append(format_id(can_id))
    yield from (f"  {' '.join(ids)}: {words}" for words, ids in alike.items())


def _supplements(profile: Profile) -> Iterator[str]:
    if short := profile.origin.get("supplements"):
        yield (
            f"{len(short)} clip(s) or short capture(s) only relaxed the rules. To protect what is "
            "new in them, record a whole drive that shows it."
        )


def _suspects(suspects: Sequence[Suspect]) -> Iterator[list[str]]:
    learned = [suspect for suspect in suspects if not suspect.left_out]
    if left_out := [suspect for suspect in suspects if suspect.left_out]:
        yield [
            "LEFT OUT, because the rest of the data would call it an attack:",
            *_episodes(left_out),
            f"If you know that it is harmless, export again with: {_vouching(left_out)}",
        ]
    if grave := [suspect for suspect in learned if suspect.alert]:
        yield [
            "LEARNED, though it contradicts how the rest of the traffic is built:",
            *_episodes(grave),
            "If one was an attack, the bundle may miss it: export without its capture. If it is "
            f"harmless, say so with: {_vouching(grave)}",
        ]
    if unusual := [suspect for suspect in learned if not suspect.alert]:
        yield [
            "Learned as harmless, though the rest of the data would call it an anomaly:",
            *_episodes(unusual),
            "Either the rest is too little to tell, or several captures show the same. "
            "If one was an attack, export without its capture.",
        ]


def _vouching(suspects: list[Suspect]) -> str:
    return shlex.join(["--harmless", *dict.fromkeys(suspect.capture for suspect in suspects)])


def _episodes(suspects: list[Suspect]) -> Iterator[str]:
    for suspect in suspects[:REMARKS_LISTED]:
        start_s, end_s = suspect.seconds
        when = f"{start_s:.1f}" + f" to {end_s:.1f}" * (round(end_s, 1) > round(start_s, 1))
        what = f"{_subject(suspect.can_id)} {suspect.check}: {suspect.text}"
        yield f"  {suspect.capture}, at {when} s: {what}"
    if len(suspects) > REMARKS_LISTED:
        yield f"  and {len(suspects) - REMARKS_LISTED} more"


def _promotion(profile: Profile, promotion: Promotion, asked: bool = False) -> Iterator[str]:
    yield from track_record_lines(profile)
    yield from _pages(promotion)
    quiet = {rule: own for rule, own in promotion.rules.items() if not own.fired}
    waiting = [own.needed_hours - own.hours for own in quiet.values() if not own.promoted]
    asked = asked or bool(promotion.pages) or len(waiting) < len(quiet)
    if asked:
        header = ("check", "rules", "promoted", "quiet, not yet", "more hours: least", "most")
        yield from table(header, _by_check(promotion), digits=2).splitlines()
    elif waiting:
        yield f"The quiet ones need at least {min(waiting):,.2f} more hours."
    if asked and promotion.fired:
        yield "Each rule that has fired delays all the others:"
        busiest = promotion.fired.most_common()
        yield from (f"  {_fired(promotion, *pair)}" for pair in busiest[:REMARKS_LISTED])
        yield from [f"  and {len(busiest) - REMARKS_LISTED} more"] * (len(busiest) > REMARKS_LISTED)


def _pages(promotion: Promotion) -> Iterator[str]:
    if promotion.pages:
        changed = f", but not the hours of {promotion.changed} rules that have changed since"
        yield (
            f"{len(promotion.pages)} page(s) of gateways' counts were used"
            + changed * bool(promotion.changed)
            + "."
        )
    if any(promotion.pages.values()):
        name, count = max(promotion.pages.items(), key=lambda pair: pair[1])
        yield f"Most fired in {name}: {count} rule(s). Take it out only if that was an attack."
    if promotion.other_pages:
        yield f"{promotion.other_pages} page(s) have no rule of this bundle, and count nothing."


def _by_check(promotion: Promotion) -> Iterator[list[object]]:
    for check in dict.fromkeys(check for _, check in promotion.rules):
        own = [standing for (_, name), standing in promotion.rules.items() if name == check]
        more = [s.needed_hours - s.hours for s in own if not (s.promoted or s.fired)]
        counts = len(own), sum(standing.promoted for standing in own), len(more)
        yield [check, *counts, min(more, default=None), max(more, default=None)]


def _fired(promotion: Promotion, rule: RuleKey, count: int) -> str:
    words, own = f"{_subject(rule[0])} {rule[1]}: {count} time(s)", promotion.rules.get(rule)
    if own is None or own.promoted:
        return words + ("; it is promoted" if own else "; it gives alerts anyway, or is gone")
    return f"{words}; it needs {own.needed_hours - own.hours:,.2f} more hours"
