"""The third way to an alert: a track record, and the rate that it promises."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_py.bundle import load_bundle
from firmware_py.bundle.track import Page, fingerprints
from firmware_py.engine import Engine
from firmware_py.engine.track import Tally, Tracker
from firmware_py.frames import US, FrameBatch
from firmware_py.logs import find_logs, read_log
from firmware_py.logs.candump import format_lines
from tests.replayed import replay
from tests.support import DATA, command, needs_data, of_kind, raised, scan, the_error
from tests.traffic import added, during
from training.learning.evidence import read_pages, try_on
from training.learning.heldout import Tried
from training.learning.learn import Source, learn, learn_from
from training.learning.options import Options
from training.learning.promotion import needed_hours, promote
from training.simulator import attack, drive
from training.simulator.vehicle import BRAKES, ENGINE

SILENCED = attack(drive(3, 30), "suspend", 12)[0]
SILENCE = BRAKES, "silence"


def page_of(profile, hours, fired=None, serial="0123abcd"):
    rows = {
        (None, *rule, mark): Tally(3600 * hours, (fired or {}).get(rule, 0))
        for rule, mark in fingerprints(profile).items()
    }
    return Page(serial, profile.digest, 3600 * hours, rows, {"0123abcd"})


def promoted(profile, *pages, budget=0.1, held_out=()):
    return promote(profile, budget, dict(enumerate(pages)), None, held_out)


def test_45_quiet_hours_make_an_anomaly_an_alert_and_nothing_else_changes(profile):
    early, waiting = promoted(profile, page_of(profile, 20))
    own = waiting.rules[SILENCE]
    assert own.needed_hours == pytest.approx(44.9, abs=0.1)
    assert (own.hours, raised(scan(early, SILENCED))[0]["event"]) == (
        pytest.approx(20.04, abs=0.01),
        "anomaly",
    )
    later, _ = promoted(profile, page_of(profile, 20), page_of(profile, 25))
    (alert,) = raised(scan(later, SILENCED))
    assert (alert["event"], alert["basis"]) == ("alert", "track_record")
    assert fingerprints(later) == fingerprints(profile)


def test_an_attack_takes_no_promotion_away_and_a_smaller_budget_does(profile):
    trusted = promoted(profile, page_of(profile, 45))[0]
    attacked = page_of(profile, 46, dict.fromkeys(fingerprints(profile), 1))
    assert not any(own.promoted for own in promoted(profile, attacked)[1].rules.values())
    for budget, same in ((0.1, trusted), (0.09, profile)):
        after = promoted(trusted, attacked, budget=budget)[0]
        assert after.tables["proofs"].tobytes() == same.tables["proofs"].tobytes()


def test_one_surprise_that_trips_several_promoted_rules_is_one_alert(profile):
    frames, trusted = drive(3, 30), promoted(profile, page_of(profile, 45))[0]
    frames.length[during(frames, 8, 14, 0x300, 0x308, 0x310) | during(frames, 13, 14, 0x318)] -= 1
    events = scan(trusted, frames)
    assert [round(alert["t"]) for alert in raised(events)] == [8, 13]
    told = (e.get("can_ids", [e["can_id"]]) for e in events[:-1] if e.get("reason") == "length")
    assert set().union(*told) == {"0x300", "0x308", "0x310", "0x318"}


def test_no_track_record_makes_a_new_ecu_an_alert(profile):
    frames = drive(3, 20)
    for can_id in range(0x600, 0x604):
        frames = added(frames, np.arange(8, 14, 0.05), can_id)
    trusted = promoted(profile, page_of(profile, 3000))[0]
    assert [event["event"] for event in raised(scan(trusted, frames))] == ["anomaly"]


def test_a_rule_that_fired_delays_the_others_and_itself_more(profile):
    def standing(hours):
        rules = promoted(profile, page_of(profile, hours, {SILENCE: 2}))[1].rules
        return rules[ENGINE, "silence"].promoted, rules[SILENCE].promoted

    assert list(map(standing, (61, 62, 78))) == [(False, False), (True, False), (True, True)]


@given(st.lists(st.integers(0, 50), min_size=1, max_size=20), st.data())
def test_no_further_firing_shortens_any_rules_wait(firings, data):
    more = [count + data.draw(st.integers(0, 5)) for count in firings]
    for own, own_then in zip(firings, more, strict=True):
        assert needed_hours(own_then, more, 0.1) >= needed_hours(own, firings, 0.1)


def test_another_bundles_hours_count_only_for_unchanged_rules_but_all_its_firings_count(profile):
    rows = profile.tables["silence"].copy()
    rows["limit_us"][rows["can_id"] == BRAKES] += 1
    old = replace(profile, tables={**profile.tables, "silence": rows})
    found = promoted(profile, page_of(old, 70, {SILENCE: 1}))[1]
    assert [rule for rule, own in found.rules.items() if not own.promoted] == [SILENCE]
    assert (found.changed, round(found.quiet_hours)) == (1, 61)
    foreign = Page("0", "0", 1e6, {(None, BRAKES, "silence", "another"): Tally(1e6, 9)})
    found = promoted(profile, foreign)[1]
    assert (found.other_pages, found.fired, round(found.quiet_hours)) == (1, {}, 45)


def test_hours_count_neither_for_another_bus_nor_for_a_check_that_could_not_fire(profile):
    page = page_of(profile, 50)
    alone = promoted(replace(profile, checks=("forest",)), page)[1]
    page.rows = {("body", *row[1:]): tally for row, tally in page.rows.items()}
    assert (alone.other_pages, promote(profile, 0.1, {"": page}, "power")[1].other_pages) == (1, 1)


def test_captures_add_their_hours_unless_a_gateway_has_counted_the_same(profile):
    def hours(name):
        tried = [Tried(name, 0, {SILENCE: Tally(15 * 3600)})]
        return round(
            promoted(profile, page_of(profile, 20), held_out=tried)[1].rules[SILENCE].hours
        )

    names = "van.log", "drive-000006-ffffffff.log.gz", "drives/drive-000007-0123abcd.log.gz"
    assert list(map(hours, names)) == [35, 35, 20]
    page, tried = page_of(profile, 20, {SILENCE: 2}), Tried(names[2], 0, {SILENCE: Tally(0, 1)})
    assert promoted(profile, page, held_out=[tried])[1].fired == {SILENCE: 2}


def test_copies_of_a_page_count_once_and_a_damaged_one_not_at_all(profile, tmp_path, caplog):
    for folder, hours in (("a", 1), ("b/journal", 3), ("c", 2)):
        (tmp_path / folder).mkdir(parents=True)
        path = tmp_path / folder / "track-000001-0123abcd.json"
        path.write_bytes(page_of(profile, hours).encode())
    (tmp_path / "a/track-000002-00000000.json").write_text("{")
    (page,) = read_pages([tmp_path / name for name in "abc"]).values()
    assert (page.seconds, "damaged" in caplog.text) == (3 * 3600, True)


def test_export_promotes_from_a_pulled_folder_and_from_captures_that_it_did_not_learn(
    bundle, profile, monkeypatch, tmp_path
):
    def export(*flags, out="new"):
        return command("export", "--update", bundle, "--out", out, *flags, cwd=tmp_path)

    replay(monkeypatch, tmp_path / "van", profile, SILENCED)
    (tmp_path / "fresh.log").write_bytes(format_lines(drive(4, 30)))
    (tmp_path / "learned.log").write_bytes(format_lines(drive(1000, 60)))
    done = export(
        "--track-record", "van", "--held-out", "fresh.log", "learned.log", "--budget", 110
    )
    assert "1 of the --held-out captures were trained on" in done.stderr
    assert "0x1A0 silence: 1 time(s)" in done.stdout
    record = json.loads((tmp_path / "new/manifest.json").read_text())["origin"]["track_record"]
    assert record["hours"] == pytest.approx(0.061, abs=0.002)
    assert re.search(r"\b1\d\d of 1\d\d rules are promoted", " ".join(done.stdout.split()))
    assert fingerprints(load_bundle(tmp_path / "new")) == fingerprints(profile)
    compared = command("training", "inspect", bundle, tmp_path / "new").stdout
    assert "0x0C0: promoted silence" in compared
    assert "holds no track record" in the_error(export("--track-record", "."))
    assert "either --update" in the_error(export("--track-record", "van", "--benign", "fresh.log"))


def vehicle_of_rates(rng):
    """States come at random, from hourly to once in years, and each trips up to three of 300 rules.
    Returns each state's rate an hour, and (states, rules) whether it trips them.
    """
    states = int(rng.choice([1, 5, 30, 200]))
    rates = 10 ** rng.uniform(-4.5, rng.uniform(-2.5, 0), states)
    trips = np.zeros((states, 300), int)
    for row in trips:
        row[rng.choice(300, rng.integers(1, 4))] = 1
    return rates, trips


def test_the_promoted_rules_keep_the_budget_on_95_of_100_simulated_vehicles():
    """Export is run every 10 hours, and each of its promotions must hold."""
    rng, broken, waits = np.random.default_rng(0), 0, []
    for _ in range(VEHICLES := 400):
        (rates, trips), fired, worst = vehicle_of_rates(rng), np.zeros(300, int), []
        for hours in range(10, 501, 10):
            fired += rng.poisson(10 * rates) @ trips
            counts = fired[fired > 0].tolist()
            most = -1
            while most < fired.max() and needed_hours(most + 1, counts, 0.1) <= hours:
                most += 1
            if most >= 0:
                waits += [hours] * (not worst)
                worst.append(rates[trips[:, fired <= most].any(axis=1)].sum())
        broken += max(worst, default=0) > 0.1
    print(f"{broken} of {VEHICLES} broke it; {len(waits)} promoted, after {np.median(waits)} h")
    assert (broken <= 0.05 * VEHICLES, len(waits) > VEHICLES / 2) == (True, True)


@pytest.mark.parametrize("rules_tripped", [1, 3])
def test_a_vehicle_just_over_the_budget_seldom_passes_however_often_it_is_asked(rules_tripped):
    """The worst case: each surprise is a new one, so their rate never falls."""
    surprises = np.random.default_rng(0).poisson(0.101, (4000, 1000)).cumsum(axis=1)  # by hour
    needed = np.array([needed_hours(0, [1] * count * rules_tripped, 0.1) for count in range(200)])
    passed = (needed[surprises] <= np.arange(1, 1001)).any(axis=1).mean()
    print(f"{passed:.1%} passed")
    assert 0 < passed <= 0.05


def small_bus(rng, seconds, states=()):
    """Twelve IDs. Each of `states` comes at its rate an hour, and silences or shortens its IDs."""
    t_us = (np.arange(seconds * 10)[:, None] * 100_000 + np.arange(12) * 8000).ravel()
    can_id = np.tile(np.arange(0x100, 0x10C, dtype=np.uint32), seconds * 10)
    zeros = np.zeros(len(t_us), np.uint8)
    frames = FrameBatch(t_us, can_id, zeros + 8, np.zeros((len(t_us), 8), np.uint8), zeros)
    kept = np.ones(len(frames), bool)
    for rate, silences, can_ids in states:
        for start_s in rng.uniform(5, seconds - 10, rng.poisson(rate * seconds / 3600)):
            rows = during(frames, start_s, start_s + 5, *can_ids)
            kept &= ~(rows & silences)
            frames.length[rows] = 8 if silences else 4
    return frames[kept]


@pytest.mark.slow
def test_on_simulated_traffic_with_rare_states_the_promoted_rules_keep_the_budget():
    rng, budget, hours = np.random.default_rng(0), 10, 3
    rates = (40, 20, 8, 4, 2, 1, 1, 0.5, 0.5, 0.2, 0.2, 0.1)
    states = [(rate, bool(n % 2), (0x100 + n,)) for n, rate in enumerate(rates)]
    options = Options(checks=("silence", "length"))
    profile = learn_from([Source.of("a", small_bus(rng, 120))], options).profile
    tracker = Tracker(engine := Engine(profile))
    engine.feed(small_bus(rng, 3600 * hours, states))
    graded, found = promoted(profile, budget=budget, held_out=[Tried("", 0, tracker.take())])
    later = scan(graded, small_bus(rng, 3600 * (hours + 1), states))
    count = sum(own.promoted for own in found.rules.values())
    print(count, len(found.rules), later[-1])
    assert 12 <= count < len(found.rules)
    assert 0 < later[-1]["alerts"] <= budget * (hours + 1) < later[-1]["anomalies"]


@needs_data
@pytest.mark.slow
@pytest.mark.long
def test_on_a_race_cars_later_captures_the_promoted_rules_keep_the_tightest_budget_they_meet():
    logs = sorted(find_logs([DATA / "long/race_car_event"]), key=lambda p: int(p.name[4:-7]))
    profile = learn(logs[:6], Options()).profile
    tried = try_on(profile, logs[6:28], None)
    found = promoted(profile, budget=1, held_out=tried)[1]
    budget = found.quiet_hours / np.median([own.hours for own in found.rules.values()]) * 1.001
    graded, found = promoted(profile, budget=budget, held_out=tried)
    alerts, on_s = [], 0
    for log in logs[28:]:
        tracker = Tracker(engine := Engine(graded))
        alerts += of_kind(engine.scan(read_log(log)), "alert")
        on_s += tracker.on_us / US
    false = sum(alert.get("basis") == "track_record" for alert in alerts)
    count = sum(own.promoted for own in found.rules.values())
    print(f"{count} of {len(found.rules)} at {budget:.1f}/h: {false} of {len(alerts)} in {on_s} s")
    assert count >= len(found.rules) / 2
    assert false <= budget * on_s / 3600
