"""Export's verdict, the order of its captures, and the vehicles that they are of."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from export.summary import summarize
from firmware_py.frames import FrameBatch
from firmware_py.logs.candump import format_lines
from firmware_py.logs.drive_file import Seal, sealed
from tests.support import DATA, command, json_lines, needs_data, notices, of_kind
from tests.traffic import added, during, edited, shifted
from training.learning import readiness
from training.learning.learn import Source, learn, learn_from
from training.learning.options import Options
from training.simulator import attack, drive
from training.simulator.vehicle import LIGHTS, TEMPERATURES, WHEELS

QUICK = Options(checks=("rate", "rogue"))
DRIVE = drive(1, 20)
DRIVES = [shifted(DRIVE, True, n) for n in range(3)]  # alike, so the last brings nothing new
RUNNING = [frames[during(frames, 3 + n, 17.5 + n)] for n, frames in enumerate(DRIVES)]


@pytest.fixture(autouse=True)
def a_minute_for_an_hour(monkeypatch):
    monkeypatch.setattr(readiness, "ENOUGH_SECONDS", 40)


def assessed(*drives, seal=None, harmless=False):
    sources = [Source.of(f"d{n}", frames) for n, frames in enumerate(drives, 9)]
    sources = [source._replace(seal=seal, harmless=harmless) for source in sources]
    return learn_from(sources, QUICK).profile.origin["readiness"]


def test_three_whole_drives_that_bring_nothing_new_are_ready():
    found = assessed(*DRIVES)
    assert (found["verdict"], found["next"], found["key_cycles"]) == ("ready", [], 3)
    assert found["hours"] == pytest.approx(3 * 17.8 / 3600, abs=0.001)
    assert found["held_out"]["bound_per_hour"] == pytest.approx(3 / (3 * 16.5 / 3600), 0.02)


def test_cycles_and_sleeps_are_seen_within_a_capture_or_by_a_gateways_seal():
    joined = FrameBatch.concatenate(shifted(own, True, 100 * n) for n, own in enumerate(RUNNING))
    assert assessed(*RUNNING, seal=Seal(13, True, True))["verdict"] == "ready"
    found = assessed(joined, RUNNING[0])
    assert (found["key_on"], found["sleep"], found["key_cycles"]) == (True, True, 2)


def hotter(frames):
    rows = np.isin(frames.can_id, [WHEELS]) & during(frames, 8, 12)
    return edited(frames, rows, lambda data: np.add(data, np.uint8([60, 0] * 4), data))


@pytest.mark.parametrize(
    ("drives", "steps"),
    [
        (DRIVES[:2], ["1 more minute(s)", "1 more drive(s)"]),
        (RUNNING, ["3 more drive(s)", "Record a key-on", "Record a sleep"]),
        ([*DRIVES[:2], added(DRIVES[2], [9], 0x666)], ["like d11, the first with 0x666"]),
        ([*DRIVES[:2], hotter(DRIVES[2])], ["d11 still widened signals on 0x0B0"]),
        (
            [attack(DRIVE, "inject", 12)[0], *DRIVES[1:], shifted(DRIVE, True, 3)],
            ["the 1 alert(s)"],
        ),
    ],
)
def test_it_says_what_to_record_next(drives, steps):
    found = assessed(*drives)
    assert (found["verdict"], len(found["next"])) == ("not ready", len(steps))
    assert all(words in step for words, step in zip(steps, found["next"], strict=True))


def test_a_harmless_state_that_raised_an_alert_when_held_out_must_be_recorded_again():
    found = assessed(added(DRIVE, np.arange(8, 13, 0.05), 0x666), *DRIVES[1:], harmless=True)
    assert found["held_out"]["false_alerts"] == 1
    assert [step[:12] for step in found["next"]] == ["Record again"]


def test_the_verdict_ends_export_and_inspect_and_is_in_the_manifest(export_run):
    bundle, done = export_run
    origin = json.loads((bundle / "manifest.json").read_text())["origin"]
    assert origin["readiness"]["verdict"] == "not ready"
    for text in (done.stdout, command("training", "inspect", bundle).stdout):
        assert text.endswith("this bundle fits no real one.\nVerdict: not ready.\n")


def test_the_order_of_the_captures_changes_no_byte(tmp_path):
    logs = [tmp_path / name for name in ("b/x.log", "a/x.log", "10.log")]
    for seed, log in enumerate(logs):
        log.parent.mkdir(exist_ok=True)
        log.write_bytes(format_lines(drive(seed, 9)))
    bundles = []
    for order in (logs, logs[::-1]):
        assert command("export", "--benign", *order, "--out", tmp_path / "out").returncode == 0
        bundles.append({path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()})
    assert bundles[0] == bundles[1]


def test_a_pulled_folder_is_taken_as_it_is(tmp_path, caplog):
    files = {
        "drives/drive-000009-0123abcd.log.gz": sealed(format_lines(DRIVES[1]), Seal(20)),
        "drives/drive-000010-0123abcd.log.gz": sealed(format_lines(DRIVE), Seal(20)),
        "drives/drive-000011-0123abcd.log.gz": sealed(format_lines(DRIVE[:3]), Seal()),
        "captures/frames-000001-0123abcd-1.log": format_lines(DRIVE[5000:9000]),
        "drive-000010-0123abcd.log.gz": sealed(format_lines(DRIVE[:9000]), Seal(13)),
        "copy.log": format_lines(DRIVES[1]),
    }
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content)
    origin = learn([tmp_path / name for name in files], QUICK).profile.origin
    assert ([own["frames"] for own in origin["captures"]], origin["supplements"]) == (
        [len(DRIVE)] * 2,
        [],
    )
    assert origin["readiness"]["last_drive"]["name"].startswith("drive-000010")
    assert "repeats the frames" in caplog.text


def test_a_harmless_clip_explains_the_same_seconds_of_its_drive():
    frames = added(DRIVE, np.arange(8, 13, 0.05), 0x666)
    drives = [
        Source.of(f"drive-00000{n}-0123abcd.log.gz", f) for n, f in enumerate([frames, *DRIVES[1:]])
    ]
    clip = Source.of("frames-000001-0123abcd-1.log", frames[during(frames, 3, 15)])
    for harmless in (False, True):
        found = learn_from([*drives, clip._replace(harmless=harmless)], QUICK)
        assert (
            len(found.suspects) == found.profile.origin["readiness"]["unexplained"] == 1 - harmless
        )


def test_export_says_which_ids_differ_between_the_vehicles_in_its_folders():
    sister = drive(2, 20)
    sister = added(sister[sister.can_id != TEMPERATURES], np.arange(1, 18, 0.5), 0x666)
    sister = replace(sister, length=sister.length + (sister.can_id == LIGHTS))
    sources = [Source.of("van1/drives/a", DRIVE), Source.of("van2/drives/a", sister)]
    text = summarize(learn_from(sources, QUICK), Path("b"), 0)
    assert "  1: van1\n  2: van2\n3 ID(s) differ" in text
    assert "0x2F0: 3 bytes on 1; 4 bytes on 2\n  0x3E0: present on 1; absent on 2" in text
    assert learn_from([Source.of("a", DRIVE), Source.of("b", sister)], QUICK).differences is None


@needs_data
@pytest.mark.slow
@pytest.mark.long
def test_a_sister_machine_raises_no_alert_and_export_tells_the_two_apart(tmp_path):
    a, b = (DATA / f"two_buses/{name}.log.gz" for name in "ab")
    flags = ["--channel", "can1", "--checks", "j1939,rate", "--out", tmp_path / "bundle"]
    assert command("export", "--benign", a, *flags).returncode == 0
    done = command("firmware_py", "scan", "--bundle", flags[-1], *flags[:2], b)
    events = json_lines(done.stdout)
    assert (of_kind(events, "alert"), notices(events).count("new_serial")) == ([], 1)
    said = command("export", "--benign", b, a, *flags).stdout
    assert "0x18EEFFF0: serial 1472636 on 1; serial 1470716 on 2" in said
    assert "LEARNED" not in said
