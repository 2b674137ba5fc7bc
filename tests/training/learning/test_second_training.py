"""Training again: attacks in the data, short captures, and learning some IDs anew."""

import json
import re
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from export.summary import summarize
from export.write import write_update
from firmware_py.bundle import load_bundle
from firmware_py.errors import PirdError
from firmware_py.frames import US, FrameBatch
from tests.support import (
    DATA,
    ROOT,
    alerts,
    command,
    incidents,
    json_lines,
    needs_data,
    raised,
    scan,
)
from tests.traffic import added, during, edited, taken_over
from training.data.cache import Capture
from training.learning.heldout import Alarm, Misfire
from training.learning.learn import Source, learn_from
from training.learning.options import Options
from training.learning.protection import changes
from training.learning.relearn import relearn
from training.learning.screening import screen
from training.simulator import attack, drive
from training.simulator.vehicle import BRAKES, CLUSTER, ENGINE, TEMPERATURES

# At this budget, 40 s are enough evidence.
QUICK = Options(
    checks=("rate", "silence", "rogue", "unknown_ids", "diagnostics"), false_alerts_per_hour=1
)
TEST = drive(7, 20)


def learned(*drives, harmless=(), options=QUICK):
    sources = [Source.of(f"d{n}", f)._replace(harmless=n in harmless) for n, f in enumerate(drives)]
    return learn_from(sources, options)


def test_an_attack_in_the_data_is_named_and_left_out_even_after_a_short_training():
    poisoned = attack(attack(drive(2, 20), "inject", 6)[0], "diagnostic", 14)[0]
    result = learned(drive(1, 20), poisoned, options=replace(QUICK, false_alerts_per_hour=0.1))
    text = " ".join(summarize(result, Path("b"), 0).split())
    assert "LEFT OUT" in text
    assert re.search(r"d1, at 6\.\d to 8\.6 s: 0x0C0 rate", text)
    assert "--harmless d1" in text
    for kind, can_id in (("inject", "0x0C0"), ("diagnostic", "0x7E0")):
        assert [i for i, _ in alerts(scan(result.profile, attack(TEST, kind, 8)[0]))] == [can_id]


def test_a_state_of_one_drive_is_learned_if_vouched_for_or_if_the_rest_cannot_tell():
    paused = attack(drive(2, 25), "suspend", 8)[0]
    test, drives = attack(TEST, "suspend", 8)[0], (drive(1, 25), paused)
    assert incidents(scan(learned(*drives).profile, test)) == [("0x1A0", "silence")]
    vouched = learned(*drives, harmless=[1])
    assert (incidents(scan(vouched.profile, test)), vouched.suspects) == ([], ())
    unsure = learned(*drives, options=replace(QUICK, false_alerts_per_hour=0.1))
    assert incidents(scan(unsure.profile, test)) == []
    assert "Learned as harmless" in summarize(unsure, Path("b"), 0)


def test_an_alarm_that_several_captures_raise_is_a_habit_and_many_leave_half_the_data():
    captures = [Capture(name, Path(), seconds=200) for name in "ab"]

    def left_out(*places):
        alarm = Alarm(Misfire("freeze", 1, None), "", 0, 0, "low", "", 200, False, False)
        alarms = [alarm._replace(capture=c, first_us=t * US, last_us=t * US) for c, t in places]
        return sum(suspect.left_out for suspect in screen(alarms, captures, 180))

    assert left_out(("a", 10), ("a", 90)) == 2
    assert left_out(("a", 10), ("b", 90)) == 0
    assert left_out(*(("a", 10 * n) for n in range(40))) == 200 // 8


def test_a_short_capture_only_relaxes_the_rules():
    base = drive(1, 125)
    short = added(drive(2, 40), np.arange(15, 20, 0.05), 0x666)
    short = short[during(short, 10, 20) > during(short, 14, 20, BRAKES)]
    before, after = learned(base).profile, learned(base, short, harmless=[1]).profile
    assert (len(incidents(scan(before, short))), incidents(scan(after, short))) == (2, [])
    assert [(c.can_id, str(c)) for c in changes(before, after)] == [
        ("0x1A0", "lost silence"),
        ("0x666", "a new ID"),
    ]
    assert np.array_equal(before.tables["rate"], after.tables["rate"])
    assert np.array_equal(before.tables["moments"], after.tables["moments"])


def test_a_clip_only_relaxes_the_rules_however_long_it_is_and_however_short_the_rest():
    base, clip = drive(1, 20), drive(2, 40)
    clip = clip[~during(clip, 20, 26, BRAKES)]
    named = Source.of("captures/frames-anomaly-000001-0123abcd-1.log", clip)._replace(harmless=True)
    before = learned(base, options=Options()).profile
    after = learn_from([Source.of("d0", base), named], Options()).profile
    assert [(c.can_id, str(c)) for c in changes(before, after)] == [("0x1A0", "lost silence")]
    for name in before.tables.keys() - {"silence", "held_out"}:
        assert before.tables[name].tobytes() == after.tables[name].tobytes(), name


def test_a_clip_of_an_ecus_restart_relaxes_the_clock_of_each_of_its_ids():
    options, clip = Options(checks=("clock",)), drive(2, 24)
    for can_id in (ENGINE, BRAKES):
        clip = taken_over(clip, can_id, 12, 24, 0.004)
    base = Source.of("d0", drive(1, 30))
    named = Source.of("frames-anomaly-000001-0123abcd-1.log", clip)._replace(harmless=True)
    (anomaly,) = raised(scan(learn_from([base], options).profile, clip))
    assert anomaly["can_ids"] == ["0x0C0", "0x1A0"]
    assert raised(scan(learn_from([base, named], options).profile, clip)) == []


def test_a_clip_of_a_short_pause_keeps_the_silence_rules_that_it_did_not_break():
    options, frames = Options(checks=("silence",)), drive(2, 24)
    base = Source.of("d0", drive(1, 30))
    clip = frames[~(during(frames, 10, 12.6, ENGINE) | during(frames, 10.9, 12.6, BRAKES))]
    named = Source.of("frames-anomaly-000001-0123abcd-1.log", clip)._replace(harmless=True)
    (anomaly,) = raised(scan(learn_from([base], options).profile, clip))
    assert anomaly["can_ids"] == ["0x0C0", "0x1A0"]
    profile = learn_from([base, named], options).profile
    assert raised(scan(profile, clip)) == []
    assert BRAKES in profile.tables["silence"]["can_id"]


def wrong_checksums(frames):
    return edited(frames, during(frames, 12, 15, ENGINE), lambda d: np.invert(d[:, 7], d[:, 7]))


@pytest.mark.parametrize("clean", [0, 1])
@pytest.mark.parametrize(
    ("poison", "check"),
    [
        (lambda frames: attack(frames, "inject", 12)[0], "rate"),
        (lambda frames: attack(frames, "diagnostic", 12)[0], "diagnostics"),
        (lambda frames: added(frames, np.arange(12, 14, 0.0005), 0), "flood"),
        (
            lambda frames: added(frames, np.arange(12, 14, 0.01), np.arange(0x520, 0x5E8)),
            "unknown_ids",
        ),
        (lambda frames: added(frames, np.arange(11, 15, 0.05), 0x666), "rogue"),
        (wrong_checksums, "checksum"),
    ],
)
def test_a_contradiction_that_is_in_two_captures_is_named_in_both(poison, check, clean):
    drives = [poison(drive(1, 20)), poison(drive(2, 20)), *[drive(3, 20)] * clean]
    result = learned(*drives, options=Options(checks=(check,)))
    named = [(s.capture, s.check, 11 < s.seconds[0] < 14) for s in result.suspects if s.alert]
    assert named == [("d0", check, True), ("d1", check, True)]
    assert "--harmless d0 d1" in " ".join(summarize(result, Path("b"), 0).split())


def updated(seed, seconds):
    """The cluster now sends twice as often and in another scale, and a sensor has been removed."""
    frames = drive(seed, seconds)
    own = frames[frames.can_id == CLUSTER]
    own.data[:, :4] = own.data[:, [2, 3, 0, 1]]
    parts = [
        frames[~np.isin(frames.can_id, [CLUSTER, TEMPERATURES])],
        own,
        replace(own, t_us=own.t_us + 25_000),
    ]
    frames = FrameBatch.concatenate(parts)
    return frames[frames.t_us.argsort(kind="stable")]


@pytest.mark.parametrize("version", [1, 2])
def test_chosen_ids_are_learned_again_and_every_other_row_stays(version, tmp_path):
    zipfile.ZipFile(ROOT / f"tests/fixtures/bundle-v{version}.zip").extractall(tmp_path / "old")
    old, chosen = load_bundle(tmp_path / "old"), [CLUSTER, TEMPERATURES]
    result = relearn(old, chosen, [Source.of("new", updated(3, 25))], Options())
    write_update(result.profile, tmp_path / "old", tmp_path / "new", None)
    new = load_bundle(tmp_path / "new")
    assert json.loads((tmp_path / "new/manifest.json").read_text())["format_version"] == version
    for name in old.tables.keys() - {"agreement"}:
        kept = [t[~np.isin(t["can_id"], chosen)] for t in (old.tables[name], new.tables[name])]
        assert kept[0].tobytes() == kept[1].tobytes(), name
    later = updated(4, 20)
    assert (result.others, incidents(scan(new, later))) == ([], [])
    assert [
        i for i, _ in alerts(scan(new, added(later, np.arange(8, 10, 0.025), CLUSTER, bytes(6))))
    ] == ["0x2D0"]
    said = {change.can_id: str(change) for change in changes(old, new)}
    assert said["0x2D0"].startswith("period 50 ms -> 25 ms")
    assert said["0x3E0"].startswith("no longer known")


def test_an_update_names_other_ids_that_changed_and_refuses_a_mistyped_one(profile):
    sources = [Source.of("new", attack(drive(3, 12), "masquerade", 5)[0])]
    light = replace(profile, checks=("length", "plausibility"))
    light = replace(light, tables={n: t for n, t in profile.tables.items() if n != "j1939"})
    assert {a.misfire.can_id for a in relearn(light, [ENGINE], sources, Options()).others} == {
        TEMPERATURES
    }
    with pytest.raises(PirdError, match="0x0C1 is neither"):
        relearn(light, [0xC1], sources, Options())


def test_inspect_takes_a_bundle_or_two(bundle, tmp_path):
    text = command("training", "inspect", bundle).stdout
    assert "Learned from SIMULATED 180 s" in text
    assert next(line for line in text.splitlines() if "0x4A0" in line).endswith("3  nothing")
    zipfile.ZipFile(ROOT / "tests/fixtures/bundle-v1.zip").extractall(tmp_path)
    found = json.loads(command("training", "inspect", tmp_path, bundle, "--json").stdout)
    assert found["changes"][0] == {
        "can_id": "bus",
        "gained": ["rogue", "diagnostics", "j1939"],
        "lost": [],
        "other": [],
    }


@needs_data
@pytest.mark.slow
@pytest.mark.long
def test_a_road_attack_among_the_benign_captures_does_not_blind_the_bundle(tmp_path):
    benign = [p for p in (DATA / "vehicles/road_before_attack").iterdir() if "fuzz" in p.name]
    attacks = DATA / "road/attacks"
    done = command(
        "export",
        "--out",
        tmp_path / "b",
        "--benign",
        *benign,
        attacks / "correlated_signal_attack_2.log",
    )
    assert "correlated_signal_attack_2.log, at 6.9 to 28.2 s: 0x6E0 rate" in " ".join(
        done.stdout.split()
    )
    scanned = command(
        "firmware_py",
        "scan",
        "--bundle",
        tmp_path / "b",
        attacks / "correlated_signal_attack_1.log",
    )
    assert ("0x6E0", "rate") in {
        (e.get("can_id"), e.get("reason")) for e in json_lines(scanned.stdout)
    }
