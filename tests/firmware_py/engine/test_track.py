"""What a gateway counts of its rules, and keeps."""

from dataclasses import replace

import pytest

from firmware_py.bundle import track
from firmware_py.bundle.track import fingerprints, read_page
from firmware_py.config.suppress_file import Entry
from firmware_py.decide.mutes import Mutes
from firmware_py.engine import Engine
from firmware_py.engine.track import Tracker
from firmware_py.errors import PirdError
from firmware_py.frames import FrameBatch
from tests.replayed import replay
from tests.support import raised, scan
from tests.traffic import as_body, during, shifted
from training.simulator import attack, drive
from training.simulator.vehicle import BRAKES, ENGINE, WHEELS

DRIVE = drive(3, 30)
SILENCED = attack(DRIVE, "suspend", 12)[0]
ON_S = 26.5  # from 2 s after the waking until the IDs are missed after key-off


def counted(profile, frames, batch=3000, **set_by_the_operator):
    engine = Engine(profile)
    vars(engine).update(set_by_the_operator)
    tracker = Tracker(engine)
    events = [event for part in frames.split(batch) for event in engine.feed(part)]
    return tracker.take(), events + engine.finish()


def test_a_rule_is_armed_while_the_vehicle_is_on_and_its_id_runs(profile):
    two = FrameBatch.concatenate([DRIVE, shifted(DRIVE, True, 1000)])
    assert counted(profile, two)[0][ENGINE, "length"] == (pytest.approx(2 * ON_S, abs=0.5), 0)
    tallies, events = counted(profile, DRIVE[~during(DRIVE, 10, 20, BRAKES)])
    assert tallies[ENGINE, "silence"] == (pytest.approx(ON_S, abs=0.3), 0)
    assert tallies[BRAKES, "silence"] == (pytest.approx(ON_S - 9.5, abs=0.3), 1)
    assert sum(tally.fired for tally in tallies.values()) == len(raised(events)) == 1


def test_counting_changes_no_event_and_does_not_depend_on_the_batches(profile):
    tallies, events = counted(profile, SILENCED)
    assert (tallies, events) == counted(profile, SILENCED, 170)
    assert events == scan(profile, SILENCED)[:-1]


def test_no_time_counts_in_which_a_rule_could_not_have_been_heard(profile):
    muted = counted(profile, SILENCED, mutes=Mutes([Entry(BRAKES, "silence")]))[0]
    assert (muted[BRAKES, "silence"], muted[BRAKES, "length"].seconds > 20) == ((0, 0), True)
    for tallies, _ in (counted(profile, SILENCED, workshop=True), counted(profile, as_body(DRIVE))):
        assert set(tallies.values()) == {(0, 0)}


def test_an_anomaly_that_is_held_back_counts(profile):
    frames = replace(DRIVE, length=DRIVE.length.copy())
    for start_s in (5, 10, 15):
        frames.length[during(frames, start_s, start_s + 0.1, WHEELS)] -= 1
    tallies, events = counted(profile, frames)
    assert (tallies[WHEELS, "length"].fired, len(raised(events))) == (3, 1)


def test_a_fingerprint_follows_its_own_rule_and_no_other(profile, monkeypatch):
    def changed(**tables):
        after = fingerprints(replace(profile, tables={**profile.tables, **tables}))
        return {rule for rule in before if after.get(rule) != before[rule]}

    def edited(name, column, can_id, by):
        rows = profile.tables[name].copy()
        rows[column][rows["can_id"] == can_id] += by
        return {name: rows}

    before = fingerprints(profile)
    assert changed(**edited("silence", "limit_us", BRAKES, 1)) == {(BRAKES, "silence")}
    assert (
        changed(**edited("ids", "frames", BRAKES, 1), proofs=profile.tables["proofs"][:0]) == set()
    )
    timing = {(BRAKES, name) for name in ("forest", "rate", "slow", "clock")}
    assert changed(**edited("timing", "std", BRAKES, 1)) == timing
    assert changed(**edited("ids", "period_us", BRAKES, 5000)) == {
        r for r in before if r[0] == BRAKES
    }
    assert {(ENGINE, "plausibility"), (WHEELS, "plausibility")} & changed(
        **edited("plausibility", "missing", BRAKES, 1)
    )
    monkeypatch.setattr(track, "REVISION", 2)
    assert changed() == before.keys()


def test_a_page_grows_across_restarts_until_it_is_full_or_the_bundle_changes(
    profile, monkeypatch, tmp_path
):
    def pages_after(own, frames=DRIVE, **settings):
        replay(monkeypatch, tmp_path, own, frames, **settings)
        return [read_page(path) for path in sorted(tmp_path.glob("journal/track-*"))]

    assert pages_after(profile, bench=True) == []
    pages_after(profile, SILENCED)
    (page,) = pages_after(profile)
    rule = None, BRAKES, "silence", fingerprints(profile)[BRAKES, "silence"]
    assert (page.seconds, page.rows[rule].fired) == (pytest.approx(2 * ON_S, abs=0.5), 1)
    assert [p.bundle for p in pages_after(replace(profile, digest="new"))] == [
        profile.digest,
        "new",
    ]
    monkeypatch.setattr("firmware_py.sinks.track.PAGE_S", 20)
    assert len(pages_after(replace(profile, digest="new"))) == 3


def test_a_damaged_page_is_refused_and_the_gateway_begins_another(profile, monkeypatch, tmp_path):
    replay(monkeypatch, tmp_path, profile, DRIVE)
    (path,) = tmp_path.glob("journal/track-*")
    path.write_bytes(path.read_bytes().replace(b'"seconds":2', b'"seconds":9'))
    with pytest.raises(PirdError, match="damaged"):
        read_page(path)
    replay(monkeypatch, tmp_path, profile, DRIVE)
    assert read_page(max(tmp_path.glob("journal/track-*"))).seconds == pytest.approx(ON_S, abs=0.3)
