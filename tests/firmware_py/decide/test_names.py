"""Names in alerts without a new bundle: from the standards, or from a DBC file given late."""

import re
import sys

import numpy as np
import pytest

from firmware_py.can import pgn_names
from firmware_py.cli.display import show
from firmware_py.cli.entry import explain
from firmware_py.dbc.naming import with_names
from firmware_py.errors import PirdError
from firmware_py.frames import EXTENDED, FrameBatch
from tests.support import ROOT, command, json_lines, of_kind, raised, scan, the_error
from tests.traffic import added, write_buses
from training.learning.learn import Source, learn_from
from training.learning.options import Options
from training.learning.protection import protection
from training.simulator import attack, drive

DBC = ROOT / "tests/fixtures/simulated.dbc"
EEC1, OWN, HEADING = 0x0CF00400, 0x18FF1003, 0x09F11200


def bus(ids):
    rows = [(t, EXTENDED | i, bytes(8)) for t in range(0, 20_000_000, 20_000) for i in ids]
    return FrameBatch.from_rows([(t + 600 * (n % 3), *rest) for n, (t, *rest) in enumerate(rows)])


@pytest.mark.parametrize(
    ("ids", "forged", "words"),
    [
        ((EEC1, OWN, HEADING), EEC1, "0x0CF00400 EEC1 from Engine #1 (PGN 61444"),
        ((EEC1, OWN, HEADING), OWN, "0x18FF1003 from Transmission #1 ("),
        ((EEC1, OWN, HEADING), HEADING, "0x09F11200 Vessel Heading ("),
        ((HEADING, OWN, 0x09F10D00), OWN, "0x18FF1003 ("),  # a boat's addresses mean nothing
        ((0x100, 0x200, 0x300), 0x100, "0x00000100 ("),  # nor does a bus that is no J1939
    ],
)
def test_an_alert_has_the_standards_names(ids, forged, words):
    profile = learn_from([Source.of("a", bus(ids))], Options(checks=("rate", "j1939"))).profile
    frames = added(bus(ids), np.arange(10.003, 12, 0.02), EXTENDED | forged, b"\x55" * 8)
    (alert,) = of_kind(scan(profile, frames), "alert")
    assert words in show(alert, False, "")
    listed = {row["can_id"]: row["message"] for row in protection(profile)}
    assert listed[alert["can_id"]] == alert.get("message")


def test_the_nmea_2000_names_are_those_of_canboats_database():
    canboat = pytest.importorskip("nmea2000._canboat")
    theirs = {own.pgn: own.id.lower() for own in canboat.Database().pgns()}
    for pgn, name in pgn_names.NMEA_2000.items():
        words = re.findall(r"[a-z]+", name.lower().replace(" and ", " "))
        assert all(word in theirs[pgn] for word in words), name


@pytest.fixture(scope="module")
def forged_log(tmp_path_factory):
    frames, path = attack(drive(3, 20), "masquerade", 10)[0], tmp_path_factory.mktemp("a") / "a.log"
    write_buses(path, can0=frames)
    return path


def test_scan_takes_a_dbc_file_and_finds_the_same(bundle, forged_log):
    plain, named = (
        raised(json_lines(command("firmware_py", "scan", "--bundle", bundle, *more).stdout))
        for more in ([forged_log], ["--dbc", DBC, forged_log])
    )
    assert [(e["t"], e["can_id"]) for e in plain] == [(e["t"], e["can_id"]) for e in named]
    said = [named[0][key] for key in ("message", "sender", "signal", "value")]
    assert ("message" in plain[0], said) == (False, ["Temperatures", "ECM", "Coolant", 215])


def test_evaluate_takes_a_dbc_file_for_its_report(bundle, forged_log, tmp_path):
    flags = "--bundle", bundle, "--dbc", DBC, "--report", tmp_path / "a.html"
    assert command("training", "evaluate", forged_log, *flags).returncode == 0
    assert "Temperatures from ECM" in (tmp_path / "a.html").read_text()


def test_a_dbc_file_of_another_bus_is_refused(bundle, forged_log, tmp_path):
    (tmp_path / "a.dbc").write_text('VERSION ""\nBO_ 1 Other: 8 ECU\n')
    done = command(
        "firmware_py", "scan", "--bundle", bundle, "--dbc", tmp_path / "a.dbc", forged_log
    )
    assert "describes none of the" in the_error(done)


def test_a_dbc_file_needs_one_bus_and_cantools(profile, monkeypatch):
    with pytest.raises(PirdError, match="choose among can0, can1 with --channel"):
        with_names({"can0": profile, "can1": profile}, DBC)
    monkeypatch.setitem(sys.modules, "cantools.database.can", None)
    with pytest.raises(ModuleNotFoundError) as missing:
        with_names({None: profile}, DBC)
    assert "pip install '.[dbc]'" in explain(missing.value)
