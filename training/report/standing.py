"""For export and `inspect`, in words: a bundle's coverage, track record and verdict."""

from __future__ import annotations

from collections.abc import Iterator

from firmware_py.cli.columns import table
from firmware_py.decide.grades import Grader
from firmware_py.model.profile import Profile, verdict_of
from training.learning import threats
from training.learning.promotion import candidates

NO_VERDICT = "An earlier release made this bundle, and gave no verdict. Export it again for one."


def coverage_lines(profile: Profile) -> Iterator[str]:
    if profile.paper:
        return
    yield f"What an attack would raise, on how many of the {len(profile.ids)} IDs:"
    yield from table(threats.TALLY_HEADER, threats.tally(threats.claims(profile))).splitlines()
    yield "Any other lie about a value may raise nothing. Two signs at once can make an alert."
    yield threats.bus_sentence(profile)


def track_record_lines(profile: Profile) -> Iterator[str]:
    if not (record := profile.origin.get("track_record")):
        return
    grader, rules = Grader(profile), candidates(profile)
    promoted = sum(grader.is_promoted(*rule) for rule in rules)
    yield (
        f"Track record: {record['hours']:,.2f} hours, in which {record['fired']} rule(s) fired. At "
        f"{record['budget']:g} false alerts an hour, a quiet rule needs "
        f"{record['needed_hours']:,.2f} hours. {promoted} of {len(rules)} rules are "
        "promoted from anomaly to alert."
    )


def readiness_lines(profile: Profile) -> Iterator[str]:
    """The measurements, what to do about them, and last the verdict."""
    if not verdict_of(profile.origin):
        yield NO_VERDICT
        return
    readiness = profile.origin["readiness"]
    held_out, last = readiness["held_out"], readiness["last_drive"]
    key_on, sleep = ("seen" if readiness[name] else "not seen" for name in ("key_on", "sleep"))
    yield (
        f"Driving: {readiness['hours']:.2f} hours with the vehicle on, and "
        f"{readiness['key_cycles']} key cycle(s) seen. Key-on was {key_on}, and sleep was {sleep}."
    )
    if bound := held_out["bound_per_hour"]:
        yield (
            f"Held out: {held_out['false_alerts']} false alert(s) in {held_out['hours']:.2f} "
            f"hours, so fewer than {bound:,g} an hour with 95% confidence."
        )
    yield (
        f"The last drive, {last['name']}, brought {len(last['new_ids'])} new ID(s), and widened "
        f"the range of {last['wider']} of {last['signals']} signals."
    )
    yield from ["To make it ready:"] * bool(readiness["next"])
    yield from (f"  - {step}" for step in readiness["next"])
    yield f"Verdict: {readiness['verdict']}."
