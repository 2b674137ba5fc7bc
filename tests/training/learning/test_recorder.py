"""A recorder that loses frames gives a detector that is less sensitive, and says so."""

from pathlib import Path

import numpy as np
import pytest

from export.summary import summarize
from tests.support import alerts, notices, scan
from tests.traffic import during
from training.learning.learn import Source, learn_from
from training.learning.options import Options
from training.simulator import attack, drive
from training.simulator.vehicle import BRAKES, ENGINE

DRIVE = drive(7, 30)


@pytest.fixture(scope="module")
def lossy():
    frames = drive(1000, 40)
    kept = np.random.default_rng(0).random(len(frames)) > 0.15 * (frames.t_us // 4_000_000 % 2)
    checks = ("forest", "rate", "silence", "slow")
    return learn_from([Source.of("lossy", frames[kept])], Options(checks=checks))


def test_export_says_that_the_recorder_lost_frames(lossy, export_run):
    assert "The recorder lost frames" in summarize(lossy, Path("bundle"), 0)
    assert "The recorder lost frames" not in export_run[1].stdout


@pytest.mark.parametrize(("apart_s", "erratic"), [(8, True), (0, False)])
def test_a_few_ids_that_lose_frames_in_turn_show_it_and_an_ecu_that_slows_down_does_not(
    apart_s, erratic
):
    frames = drive(1000, 60)
    kept = np.ones(len(frames), bool)
    for turn, can_id in enumerate((BRAKES, 0x200, 0x208, 0x210)):
        start_s = 8 + turn * apart_s
        kept[during(frames, start_s, start_s + 1.5, can_id).nonzero()[0][::2]] = False
    learned = learn_from([Source.of("drive", frames[kept])], Options(checks=("slow",)))
    assert ("The recorder lost frames" in summarize(learned, Path("bundle"), 0)) == erratic


def test_an_id_that_was_never_recorded_whole_may_come_at_its_true_rate():
    frames, rng = drive(1000, 40), np.random.default_rng(0)
    kept = rng.random(len(frames)) > 0.15 * (frames.t_us // 4_000_000 % 2)
    own = (frames.can_id == ENGINE).nonzero()[0]
    kept[own] = np.resize([True, False, False, True, True, False, False, False, True], len(own))
    options = Options(checks=("forest", "rate", "burst"))
    known = learn_from([Source.of("lossy", frames[kept])], options).profile
    assert known.ids["period_us"][known.ids["can_id"] == ENGINE] > 20_000
    events = scan(known, DRIVE)
    assert (alerts(events), "faster" in notices(events)) == ([], False)


def test_one_id_that_slows_down_or_stops_is_then_no_alert(lossy, profile):
    slowed = DRIVE[~(during(DRIVE, 12, 18, BRAKES) & (DRIVE.data[:, 6] % 3 > 0))]
    stopped = DRIVE[~during(DRIVE, 12, 18, BRAKES)]
    for frames in (slowed, stopped):
        assert [can_id for can_id, _ in alerts(scan(profile, frames))] == ["0x1A0"]
        assert alerts(scan(lossy.profile, frames)) == []
    assert "missing_id" in notices(scan(lossy.profile, stopped))


def test_an_outage_and_an_injection_still_are(lossy):
    outage = DRIVE[~during(DRIVE, 12, 18, 0x200, 0x208, 0x210)]
    assert [reason for _, reason in alerts(scan(lossy.profile, outage))] == ["silence"]
    assert alerts(scan(lossy.profile, attack(DRIVE, "inject", 12)[0])) == [("0x0C0", "rate")]
