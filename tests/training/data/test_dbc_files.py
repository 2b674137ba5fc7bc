"""DBC files as editors and scripts leave them."""

import json
import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from firmware_py.dbc import file as dbc_file
from firmware_py.decide import names
from firmware_py.errors import PirdError
from firmware_py.frames import parse_id
from firmware_py.logs import load_log
from tests.support import INPUTS, raised, scan
from training.data.dbc import Database
from training.learning.learn import learn
from training.learning.options import Options

EXPECTED = json.loads((INPUTS / "expected.json").read_text("utf-8"))
FILES = [name for name in EXPECTED if name.endswith(".dbc")]
SOUND = 'BO_ 450 Pump: 3 ECU\n SG_ Speed : 0|16@1+ (1,0) [0|0] "UNIT" GW\n'


def signals_of(path, can_id):
    return Database(path).tables(np.array([(can_id,)], [("can_id", "<u4")]))["signals"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize("name", FILES)
def test_each_input_keeps_its_signals(name, encoding, tmp_path):
    text = (INPUTS / name).read_text("utf-8").replace("\n", "\r\n")
    (tmp_path / name).write_bytes(text.encode(encoding))
    for can_id, wanted in EXPECTED[name]["signals"].items():
        assert set(wanted) <= set(
            map(names.text, signals_of(tmp_path / name, parse_id(can_id))["name"])
        )


def test_only_the_faulty_statements_are_lost_and_each_is_named_by_its_line(tmp_path, caplog):
    (tmp_path / "a.dbc").write_text(
        "Made on the bench\n"
        'CM_ "not closed\n'
        "BO_ 419379745 2Tank: 3\n"
        ' SG_ 1st M : 0|8@1+ (1,0) [0|0] ""\n'
        ' SG_ Broken : 8|x@1+ (1,0) [0|0] "" GW\n'
        ' SG_ Level m1 : 8|8@1+ (-.5,0) [0|0] "%" GW\n'
        'BA_DEF_ BO_ "GenMsgCycleTime" INT 0 1000;\n'
        'BA_ "GenMsgCycleTime" BO_ 419379745 100\n'
    )
    (message,) = dbc_file.load(tmp_path / "a.dbc").messages
    assert (message.name, message.is_extended_frame, message.cycle_time) == ("2Tank", True, 100)
    found = [(s.name, s.scale, s.multiplexer_signal) for s in message.signals]
    assert found == [("1st", 1, None), ("Level", -0.5, "1st")]
    assert all(f"a.dbc:{line}: skipped" in caplog.text for line in (1, 2, 5))
    assert all(f"a.dbc:{line}: repaired" in caplog.text for line in (3, 4, 6, 8))


@pytest.mark.parametrize(
    ("encoding", "units"),
    [
        ("gbk", ["℃", "转/分", "度", "千米每小时", "安培"]),
        ("cp932", ["℃", "回転", "度", "パーセント", "秒"]),
        ("cp1252", ["°C", "m/s²", "µs", "Größe", "°", "l/h für"]),
    ],
)
def test_text_in_an_old_encoding(tmp_path, encoding, units):
    for unit in units:
        (tmp_path / "a.dbc").write_bytes(SOUND.replace("UNIT", unit).encode(encoding))
        assert names.text(signals_of(tmp_path / "a.dbc", 450)["unit"][0]) == unit


def test_another_encoding_can_be_named(tmp_path):
    (tmp_path / "a.dbc").write_bytes(SOUND.replace("UNIT", "об/мин").encode("cp1251"))  # noqa: RUF001
    assert dbc_file.load(tmp_path / "a.dbc", "cp1251").messages[0].signals[0].unit[-3:] == "мин"
    with pytest.raises(PirdError, match="--dbc-encoding"):
        dbc_file.load(tmp_path / "a.dbc", "utf-8")


def test_an_alert_under_nested_multiplexers_names_the_right_signal():
    case = EXPECTED["dbc_nested_mux.dbc"]
    options = Options(dbc=INPUTS / "dbc_nested_mux.dbc")
    events = scan(
        learn([INPUTS / case["log"]], options).profile, load_log(INPUTS / case["scan_log"])
    )
    assert {(e["signal"], e["unit"]) for e in raised(events)} == {("OilPressure", "bar")}


@settings(max_examples=int(os.environ.get("PIRD_FUZZ", "1500")) // 10)
@given(data=st.data())
def test_a_fuzzed_file_loads_or_is_refused(tmp_path, data):
    content = bytearray((INPUTS / data.draw(st.sampled_from(FILES))).read_bytes())
    pieces = st.sampled_from(
        [b"", b"9" * 30, b"-", b"\n", b";", b" ", b'"', b"1e999", b" m1M ", b"0"]
    )
    for _ in range(data.draw(st.integers(1, 3))):
        at = data.draw(st.integers(0, len(content)))
        content[at : at + data.draw(st.integers(0, 3))] = data.draw(pieces | st.binary(max_size=2))
    (path := tmp_path / "fuzzed.dbc").write_bytes(content)
    ids = np.array([(0x1C2,), (0x98FF3A21,)], [("can_id", "<u4")])
    try:
        database = Database(path)
        assert set(database.tables(ids)["messages"]["can_id"]) == set(database.hints(ids))
    except PirdError as error:
        assert "fuzzed" in str(error)


def test_a_wide_range_of_a_multiplexer_stays_a_range(tmp_path):
    (tmp_path / "a.dbc").write_text(
        "BO_ 450 Pump: 8 ECU\n"
        ' SG_ Page M : 0|32@1+ (1,0) [0|0] "" GW\n'
        ' SG_ Low m0 : 32|8@1+ (1,0) [0|0] "" GW\n'
        ' SG_ High m700000 : 32|8@1+ (1,0) [0|0] "" GW\n'
        "SG_MUL_VAL_ 450 Low Page 0-655350, 655360-655361;\n"
        "SG_MUL_VAL_ 450 High Page 700000-99999999999;\n"
    )
    rows = signals_of(tmp_path / "a.dbc", 450)
    pages = (0, 300, 655_350, 655_351, 655_361, 700_000, 2**32 - 1)
    found = [names.find_signal(rows, [*range(32, 40)], n.to_bytes(8, "little")) for n in pages]
    assert [None if row is None else names.text(row["name"]) for row in found] == [
        *("Low", "Low", "Low", None, "Low", "High", "High")
    ]
    assert len(rows) == 7


def test_past_the_limit_of_trials_no_sound_message_is_dropped(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(dbc_file, "MAX_TRIALS", 20)
    sound = "".join(SOUND.replace("450", str(number)) for number in range(1, 31))
    (tmp_path / "a.dbc").write_text(sound + "CM_ BO_ x;\n" * 30)
    assert len(dbc_file.load(tmp_path / "a.dbc").messages) == 30
    assert "after 20 trials, the limit" in caplog.text
    (tmp_path / "a.dbc").write_text(sound.replace("0|16", "0|x", 15))
    with pytest.raises(PirdError, match="20 trials, the limit"):
        dbc_file.load(tmp_path / "a.dbc")


def test_a_message_that_is_declared_twice_gets_a_warning(tmp_path, caplog):
    (tmp_path / "twice.dbc").write_text(f'VERSION ""\n{SOUND}{SOUND}')
    dbc_file.load(tmp_path / "twice.dbc")
    assert "twice.dbc:4: replaces the message of that ID on line 2" in caplog.text
