"""A gateway's saved frames show its incidents again, and `evaluate` says where they do not."""

import json
from dataclasses import replace

import numpy as np
import pytest

from firmware_py.config.suppress_file import Entry
from firmware_py.logs import find_logs, load_log
from firmware_py.logs.candump import format_lines
from firmware_py.sinks import captures
from tests.replayed import replay
from tests.support import command, incidents, scan
from tests.traffic import added, during, edited, taken_over
from training.evaluation.journal import QUIET, UNKNOWN, compare
from training.evaluation.outcomes import with_bundle
from training.simulator import attack, drive
from training.simulator.vehicle import BRAKES, STEERING, TRIP, WHEELS

LONG = drive(3, 150)
SLOW_SILENCE = LONG[~during(LONG, 60, 85, 0x500)]


def repeated(frames):
    old = frames.data[during(frames, 30, 36, STEERING)][:500]
    rows = np.zeros(len(frames), bool)
    rows[during(frames, 90, 150, STEERING).nonzero()[0][:500]] = True
    return edited(frames, rows, lambda data: np.copyto(data, old))


ATTACKS = {
    "silence": SLOW_SILENCE,
    "rate": added(LONG, LONG.t_us[during(LONG, 60, 70, TRIP)] / 1e6 + 0.002, TRIP, b"\xaa" * 8),
    "clock": taken_over(LONG, WHEELS, 60, 150, 0.004),
    "replay": repeated(LONG),
    "unknown_ids": added(LONG, np.arange(45, 100, 1.2), np.arange(0x600, 0x600 + 46)),
}


def compared(folder, profile, entries=(), baseline=None):
    found = compare(
        [folder], find_logs([folder]), {None: profile}, entries, baseline and {None: baseline}
    )
    return [(rerun.event["reason"], rerun.now) for rerun in found.reruns], found.reruns


@pytest.mark.parametrize("reason", ATTACKS)
def test_each_incident_names_a_clip_that_shows_it_again(reason, profile, monkeypatch, tmp_path):
    frames = ATTACKS[reason]
    profile = replace(profile, checks=("replay",)) if reason == "replay" else profile
    told = replay(monkeypatch, tmp_path, profile, frames[during(frames, 25, 105)])
    assert [event["reason"] for event in told][:1] == [reason]
    assert compared(tmp_path, profile)[0] == [(event["reason"], event["event"]) for event in told]
    for event in told:
        assert (tmp_path / "captures" / event["capture"]).is_file()
        assert event["bundle"] == profile.digest


def test_what_a_short_clip_hides_is_not_called_quiet_unless_the_drive_is_there_to_show_it(
    profile, monkeypatch, tmp_path
):
    monkeypatch.setattr(captures, "LONGEST_BEFORE_S", 6)
    frames = SLOW_SILENCE[during(SLOW_SILENCE, 40, 95)]
    (event,) = replay(monkeypatch, tmp_path, profile, frames, record=tmp_path / "later")
    assert incidents(scan(profile, load_log(tmp_path / "captures" / event["capture"]))) == []
    assert compared(tmp_path, profile, [Entry(0x500)])[0] == [("silence", UNKNOWN)]
    (tmp_path / "later").rename(tmp_path / "drives")
    assert compared(tmp_path, profile)[0] == [("silence", "anomaly")]
    assert compared(tmp_path, profile, [Entry(0x500)])[0] == [("silence", QUIET)]


def test_a_new_bundle_is_quiet_only_beside_the_one_that_was_not(profile, monkeypatch, tmp_path):
    replay(monkeypatch, tmp_path, profile, attack(drive(3, 30), "suspend", 20)[0])
    rules = profile.tables["silence"]
    new = replace(profile, tables={**profile.tables, "silence": rules[rules["can_id"] != BRAKES]})
    found, (rerun,) = compared(tmp_path, new := replace(new, digest="new"))
    assert (found, "--baseline" in rerun.detail) == ([("silence", UNKNOWN)], True)
    assert compared(tmp_path, new, baseline=profile)[0] == [("silence", QUIET)]


def test_a_bundle_that_only_tells_it_later_or_does_not_fit_is_not_quiet(
    profile, monkeypatch, tmp_path
):
    frames = drive(3, 45)
    replay(monkeypatch, tmp_path, profile, frames[~during(frames, 15, 30, BRAKES)])
    silence, ids = profile.tables["silence"].copy(), profile.ids.copy()
    silence["limit_us"] += 6_000_000
    later = replace(profile, tables={**profile.tables, "silence": silence}, digest="later")
    assert compared(tmp_path, later, baseline=profile)[0] == [("silence", "anomaly")]
    ids["can_id"] += 1
    foreign = replace(profile, checks=("rogue",), tables={"ids": ids, "rogue": ids[:0]}, digest="x")
    assert compared(tmp_path, foreign, baseline=profile)[0] == [("silence", UNKNOWN)]


def test_alerts_that_follow_each_other_share_a_clip_and_no_frame_is_saved_twice(
    profile, monkeypatch, tmp_path
):
    frames = drive(3, 70)
    for start_s in (20, 30, 60):
        frames = attack(frames, "inject", start_s)[0]
    told = replay(monkeypatch, tmp_path, replace(profile, checks=("rate",)), frames)
    first, second, third = (event["capture"] for event in told)
    saved = load_log(tmp_path / "captures" / first)
    assert (first == second != third, 7 < saved.t_us[0] / 1e6 < 8.1) == (True, True)
    assert format_lines(saved) in format_lines(frames)


def test_evaluate_compares_with_the_journal_and_fails_on_an_alert_that_it_cannot_reproduce(
    bundle, profile, monkeypatch, tmp_path
):
    def evaluate(*flags):
        flags = ["--suppress", "quiet.toml", "--max-false-alerts", 0, *flags]
        return command("training", "evaluate", "van", "--bundle", bundle, *flags, cwd=tmp_path)

    frames = added(drive(3, 60), [*np.arange(10, 14, 0.05), *np.arange(45, 49, 0.05)], 0x666)
    first, _ = replay(monkeypatch, tmp_path / "van", profile, frames)
    entries = [
        f'[[suppress]]\ncan_id = "{name}"\nwhy = "new"\n' for name in ("666", "667", "000000C0")
    ]
    (tmp_path / "quiet.toml").write_text("".join(entries))
    done = evaluate()
    assert (done.returncode, "0 came again, 2 are quiet" in done.stdout) == (0, True)
    scanned = command(
        "firmware_py", "scan", "--bundle", bundle, "--suppress", "quiet.toml", "van", cwd=tmp_path
    )
    for said in (done.stderr, scanned.stderr):
        assert "line 4: 0x667 is in neither the bundle nor the traffic" in said
        assert ("did you mean 0x0C0?" in said, "line 1" in said) == (True, False)
    assert "proves nothing" in scanned.stderr
    (tmp_path / "van/captures" / first["capture"]).unlink()
    done = evaluate("--json")
    found = json.loads(done.stdout)
    assert (done.returncode, found["passed"]) == (1, False)
    assert [own["now"] for own in found["journal"]["incidents"]] == [None, "quiet"]
    (journal,) = tmp_path.glob("van/journal/events-0*")
    journal.write_bytes(journal.read_bytes().replace(b'"alert"', b'"alarm"', 1))
    done = evaluate()
    assert (done.returncode, "FAILED: the journal is damaged" in done.stdout) == (1, True)


def test_an_alert_that_is_in_an_anomalys_clip_too_counts_once(profile, monkeypatch, tmp_path):
    frames = attack(attack(drive(3, 30), "inject", 15)[0], "suspend", 18)[0]
    told = replay(monkeypatch, tmp_path, profile, frames)
    found = with_bundle(find_logs([tmp_path]), profile, None).outcomes
    assert (len(found), sum(len(own.verdict.incidents) for own in found)) == (2, len(told))
