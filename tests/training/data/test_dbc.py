from dataclasses import replace

import cantools
import numpy as np
import pytest

from firmware_py.decide import names
from firmware_py.errors import PirdError
from firmware_py.logs import load_log
from tests.support import DATA, ROOT, incidents, needs_data, raised, scan
from tests.traffic import during, edited
from training.data.dbc import Database
from training.evaluation.cases import Case
from training.evaluation.outcomes import Evaluation, run_case
from training.learning.learn import Source, learn, learn_from
from training.learning.options import Options
from training.report.evaluation import render
from training.simulator import attack, drive
from training.simulator.vehicle import ENGINE, TRIP

DBC = ROOT / "tests/fixtures/simulated.dbc"
REAL = {
    "nissan_leaf_gen1/EV-can_ZE0.dbc": ("leaf_on_Dx3", "leaf_on_rev_off", "leaf_on_D_off"),
    "volvo_v40_daga/volvo_v40_2017_pt.dbc": ("first_half", "second_half"),
    "j1939_canedge_b/CSS-Electronics-SAE-J1939-DEMO.dbc": ("first_half", "second_half"),
}


@pytest.fixture(scope="module")
def learned():
    return learn_from([Source.of(str(seed), drive(seed, 30)) for seed in (1, 2)], Options(dbc=DBC))


def test_an_alert_names_the_message_its_sender_and_the_multiplexed_signal(learned):
    frames = attack(drive(3, 20), "masquerade", 10)[0]
    (alert,) = raised(scan(learned.profile, frames))
    named = [alert[key] for key in ("message", "sender", "signal", "value", "unit")]
    assert named == ["Temperatures", "ECM", "Coolant", 215, "<b>\xb0C"]
    page = render(Evaluation("", [run_case(Case("a", frames, [], False), learned.profile)]), "a")
    assert "Coolant, &lt;b&gt;\xb0C" in page
    assert "<b>" not in page.replace('aria-label="Coolant, <b', "")


def test_a_j1939_message_is_matched_by_its_pgn(learned):
    messages = learned.profile.tables["messages"]
    assert messages["name"][messages["can_id"] == TRIP].tolist() == [b"Distance"]


def test_export_says_where_the_file_and_the_traffic_disagree(learned):
    assert "0x120 Steering: a cycle time of 50 ms in the file, 10 ms on the bus" in learned.remarks
    assert "0x3E0 Temperatures: 8 bytes in the file, 4 on the bus" in learned.remarks
    assert not [remark for remark in learned.remarks if "Engine" in remark]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_may_be_saved_by_windows(learned, tmp_path, encoding):
    (tmp_path / "a.dbc").write_text(DBC.read_text("utf-8"), encoding, newline="\r\n")
    found = Database(tmp_path / "a.dbc").tables(learned.profile.ids)
    assert np.array_equal(found["signals"], learned.profile.tables["signals"])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("rubbish", "not a readable DBC"),
        ("(1.0) can0 123#00", "no line starts with BO_.*give the .dbc file"),
        ("BO_ rubbish", "not a readable DBC file .Invalid syntax at line 1.*mend it"),
        ('VERSION ""', "describes none"),
    ],
)
def test_a_wrong_file_is_refused(profile, tmp_path, text, words):
    (tmp_path / "a.dbc").write_text(text)
    with pytest.raises(PirdError, match=words):
        Database(tmp_path / "a.dbc").hints(profile.ids)


@needs_data
@pytest.mark.parametrize("name", REAL)
def test_real_files_decode_as_in_cantools_and_add_no_false_alert(name):
    dbc = DATA / "vehicles" / name
    *train, test = (dbc.parent / f"{stem}.log.gz" for stem in REAL[name])
    named, frames = learn(train, Options(dbc=dbc)).profile, load_log(test)
    if found := incidents(scan(named, frames)):
        assert len(found) <= len(incidents(scan(learn(train, Options()).profile, frames)))
    database, compared = Database(dbc), 0
    for row in named.tables["signals"]:
        own, message = frames[frames.can_id == row["can_id"]], database.message(int(row["can_id"]))
        if len(own) and not message.is_multiplexed() and own.length[-1] == message.length:
            payload = bytes(own.data[len(own) // 2, : message.length])
            try:
                expected = message.decode(payload, decode_choices=False)[names.text(row["name"])]
            except cantools.database.DecodeError:
                continue
            assert names.physical_value(row, payload) == pytest.approx(expected)
            compared += 1
    assert compared >= 2


def test_a_declared_range_arms_a_rule_that_traffic_alone_does_not(learned):
    frames = drive(3, 20)
    hot = edited(frames, during(frames, 10, 14, ENGINE), lambda data: data[:, 2].fill(210))
    model = learned.profile.tables["plausibility"]
    tables = {**learned.profile.tables, "plausibility": model[model["ceiling"] == 200]}
    only_range = replace(learned.profile, checks=("plausibility",), tables=tables)
    (alert,) = raised(scan(only_range, hot))
    assert (alert["signal"], alert["value"], alert["observed"]) == ("Pedal", 105, 105)
    pedal = frames.data[during(frames, 9, 10, ENGINE), 2][-1] / 2
    assert alert["evidence"].startswith(
        f"Pedal is 105 %, expected {pedal:g} %: byte 2 leapt to 210"
    )


def test_a_slow_id_is_protected_after_a_short_training_with_or_without_its_cycle_time():
    short = [Source.of(str(seed), drive(seed, 12)) for seed in (1, 2)]
    for dbc in (None, DBC):
        tables = learn_from(short, Options(checks=("rate",), dbc=dbc)).profile.tables
        assert TRIP in tables["rate"]["can_id"]
