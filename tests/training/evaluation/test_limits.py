"""`evaluate` as a gate, its suppression file, and the coverage that a bundle claims."""

import json
from dataclasses import replace

import pytest

from firmware_py.bundle.suppressions import load_entries
from firmware_py.errors import PirdError
from firmware_py.logs.candump import format_lines
from tests.support import command, the_error
from tests.traffic import as_body
from training.evaluation import outcomes, simulation
from training.evaluation.cases import Case
from training.evaluation.limits import Limit
from training.evaluation.results import failures, figures
from training.learning import threats
from training.report.entries import write_beside
from training.report.evaluation import entries_of
from training.simulator import attack, drive
from training.simulator.vehicle import BRAKES, DOORS, ENGINE, TRIP

CALM = drive(7, 20)
INJECTED, TRUTH = attack(CALM, "inject", 8)
SILENCED, MISSED = attack(CALM, "suspend", 8)


def evaluated(profile, *cases):
    return outcomes.Evaluation("", [outcomes.run_case(Case("c", *c, True), profile) for c in cases])


@pytest.mark.parametrize(
    ("cases", "most_false", "least_found", "words"),
    [
        ([(INJECTED, [TRUTH])], Limit(0), Limit(100, "%"), ""),
        ([(INJECTED, [])], Limit(1), None, ""),
        ([(INJECTED, [])], Limit(0), None, "1 false alert(s) in 20 s"),
        ([(INJECTED, [])], Limit(170, "/h"), None, "the limit is 170/h"),
        ([(INJECTED, [])], Limit(190, "/h"), None, ""),
        ([(INJECTED, [TRUTH]), (SILENCED, [MISSED])], None, Limit(51, "%"), "1 of 2 attacks"),
        ([(INJECTED, [TRUTH]), (SILENCED, [MISSED])], None, Limit(1), ""),
        ([(CALM, [])], None, Limit(0), "no attack was tried"),
        ([(CALM[:300], [])], Limit(9), None, "no benign traffic was judged"),
        ([(CALM, []), (as_body(CALM), [])], Limit(9), None, "does not fit"),
    ],
)
def test_a_limit_is_kept_only_if_it_was_put_to_the_test(
    profile, cases, most_false, least_found, words
):
    failed = list(failures(figures(evaluated(profile, *cases), [], None), most_false, least_found))
    assert [words in why for why in failed] == [True] * bool(words)


def test_evaluate_prints_json_and_sets_its_exit_status(bundle, tmp_path):
    (tmp_path / "a.log").write_bytes(format_lines(attack(INJECTED, "diagnostic", 4)[0]))
    (tmp_path / "a.labels.csv").write_text("start_s,end_s,can_id\n7.9,10.6,0x0C0\n")
    words = ["training", "evaluate", tmp_path / "a.log", "--bundle", bundle]
    done = command(*words, "--json", "--min-found", "100%", "--max-false-alerts", "0.5/h")
    found = json.loads(done.stdout)
    assert (done.returncode, found["passed"], len(found["failed"])) == (1, False, 1)
    assert (found["attacks"]["found"], found["benign"]["false_alerts"]) == (1, 1)
    assert found["captures"][0]["false_alerts"][0]["reason"] == "diagnostics"
    assert "neither a count" in the_error(command(*words, "--min-found", "101%"))


def test_a_reports_file_has_each_entry_once_and_never_replaces_the_users_words(profile, tmp_path):
    evaluation = evaluated(profile, (INJECTED, []), (INJECTED, [TRUTH]), (SILENCED, []))
    (report := tmp_path / "report.html").touch()
    path = write_beside(report, text := entries_of(evaluation))
    assert ("DURING A KNOWN ATTACK" in text, path == write_beside(report, text)) == (True, True)
    with pytest.raises(PirdError, match="`why`"):
        load_entries(path)
    path.write_text(filled := text.replace('why = ""', 'why = "mine"'))
    keys = [(entry.can_id, entry.reason) for entry in load_entries(path)]
    assert len(keys) == len(set(keys)) and {(ENGINE, "rate"), (BRAKES, "silence")} <= set(keys)
    assert (write_beside(report, text), path.read_text()) == (None, filled)


def test_the_claims_follow_the_rules_their_proofs_and_the_setting(profile):
    def grades(own, can_id):
        return [claim.grade for claim in threats.claims(own)[can_id].values()]

    assert grades(profile, ENGINE) == ["alert", "anomaly", "anomaly", "anomaly"]
    assert grades(profile, TRIP) == ["alert", "nothing", "nothing", "nothing"]
    assert grades(profile, DOORS) == ["nothing"] * 4
    assert grades(replace(profile, graded=False), ENGINE) == ["alert"] * 4
    unproven = replace(profile, tables={**profile.tables, "proofs": profile.tables["proofs"][:0]})
    assert grades(unproven, ENGINE)[0] == "anomaly"
    assert grades(replace(profile, checks=("forest",)), ENGINE) == [
        "alert",
        "anomaly",
        *["nothing"] * 2,
    ]


def test_simulated_attacks_bear_the_claims_out_and_expose_a_false_one(
    profile, monkeypatch, tmp_path
):
    (log := tmp_path / "a.log").write_bytes(format_lines(drive(7, 40)))
    monkeypatch.setattr(simulation, "ON_THE_BUS", {})
    monkeypatch.setattr(
        simulation, "ON_AN_ID", {k: simulation.ON_AN_ID[k] for k in simulation.THREAT_OF}
    )
    monkeypatch.setattr(simulation, "MAX_PERIOD_US", 10_000)
    monkeypatch.setattr(simulation, "run_all", lambda _, job, jobs, __: [job(*own) for own in jobs])
    found = simulation.simulate([log], profile, None, (), 2, 0)
    kept = {(row[0], row[1]): row[-1] for row in found.by_claim()}
    assert [kept[key] for key in (("injection", "alert"), ("silence", "anomaly"))] == ["100%"] * 2
    assert {("takeover", "anomaly"), ("false value", "anomaly")} <= kept.keys()
    assert found.broken_claims() == {}
    deaf = replace(profile, model=replace(profile.model, threshold=9.0))
    deaf = replace(deaf, checks=("rate",))
    broken = simulation.simulate([log], deaf, None, (), 1, 0).broken_claims()
    assert "0x0C0" in broken["injection"]
