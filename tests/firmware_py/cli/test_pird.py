import argparse
import importlib
import re
import shutil
import subprocess
import sys

import pytest

from deploy.cli import boards
from firmware_py.cli.pird import VERBS, main
from firmware_py.logs import find_logs
from firmware_py.logs.candump import format_lines
from tests.support import ROOT, alerts, command, json_lines, pird
from training.simulator import attack, drive

HERE = [name for name, verb in VERBS.items() if verb.package]


def said(capsys, *words):
    with pytest.raises(SystemExit) as ended:
        main(words)
    return ended.value.code, "".join(capsys.readouterr())


@pytest.mark.parametrize("package", ["firmware_py", "training", "deploy", "hil"])
def test_it_has_every_verb_of_each_package(package):
    usage = importlib.import_module(f"{package}.__main__").parser().format_help()
    own = {name for name, verb in VERBS.items() if verb.package == package}
    assert set(re.findall(r"^    (\w+)\b", usage, re.M)) == own


@pytest.mark.parametrize("words", [(), ("--help",), ("help",)])
def test_the_help_lists_the_verbs_in_the_order_of_use(capsys, words):
    status, text = said(capsys, *words)
    listed = re.findall(r"^  (\w+) ", text, re.M)
    assert (status, listed) == (0, list(VERBS))
    way = ["record", "export", "scan", "flash", "replay", "monitor", "pull"]
    assert [verb for verb in listed if verb in way] == way


@pytest.mark.parametrize("verb", HERE)
def test_each_verb_has_its_help(capsys, verb):
    status, text = said(capsys, verb, "--help")
    assert (status, text.split()[:3]) == (0, ["usage:", "pird", verb])
    assert said(capsys, "help", verb) == (status, text)


def test_no_help_waits_for_a_heavy_import():
    code = f"""
import contextlib, io, sys
from firmware_py.cli.pird import main
def loaded(*words):
    with contextlib.suppress(SystemExit), contextlib.redirect_stdout(io.StringIO()):
        main([*words, "--help"])
    return [m for m in ("numpy", "sklearn", "onnx", "onnxruntime", "can") if m in sys.modules]
print(loaded(), [loaded(verb) for verb in {HERE}][-1])
"""
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert done.stdout == "[] ['numpy']\n", done.stderr


@pytest.mark.parametrize(
    ("words", "remedy"),
    [
        (["exprot"], "try `pird export`"),
        (["train"], "try `pird export`"),
        (["--debug"], "give a verb"),
        (["--bundle", "b", "scan"], "the verb comes first"),
        (["export", "drives"], "logs come after --benign"),
        (["export", "--checks", "rate", "clock"], "has commas"),
        (["run", "can0"], "give a bus to --iface"),
        (["export", "--bening", "drives"], "for --bening, try --benign"),
        (["scan", "--bundel", "b", "a.log"], "for --bundel, try --bundle"),
        (["run", "a.log"], "use `pird scan`"),
        (["push"], "required: USER@HOST;"),
        (["rollback"], "pird push USER@HOST --rollback"),
    ],
)
def test_a_wrong_word_gets_a_remedy(capsys, words, remedy):
    status, text = said(capsys, *words)
    assert (status, text.count("\n"), remedy in text) == (2, 1, True), text


def test_a_board_says_where_a_workstations_verb_is_run(capsys, monkeypatch):
    monkeypatch.setattr("firmware_py.cli.pird.find_spec", lambda _: None)
    status, text = said(capsys, "export")
    assert (status, "is run on the workstation" in text) == (2, True)


@pytest.fixture(scope="module")
def logs(tmp_path_factory, two_buses):
    folder = tmp_path_factory.mktemp("logs")
    (folder / "a.log").write_bytes(format_lines(attack(drive(0, 9), "inject", 5)[0]))
    (folder / "b.log").write_bytes(format_lines(drive(1, 3)))
    (folder / "other/inner").mkdir(parents=True)
    (folder / "other/inner/c.log").touch()
    (folder / "other/a.dbc").write_text('VERSION ""\n\nBU_: A\n\nBO_ 1 One: 8 A\n')
    shutil.copytree(two_buses / "bus1", folder / "bundle")
    return folder


def test_a_verb_does_what_its_released_form_does(bundle, logs):
    words = "scan", "--bundle", bundle, logs / "a.log"
    done = pird(*words)
    assert alerts(json_lines(done.stdout)) == [("0x0C0", "rate")]
    assert (done.stdout, done.stderr) == (command("firmware_py", *words).stdout, "")


@pytest.mark.parametrize(
    ("words", "remedy"),
    [
        ("evaluate a.log", "add --bundle DIR"),
        ("evaluate .", "add --bundle DIR"),
        ("evaluate missing.log", "does not exist"),
        ("inspect .", "`pird inspect a.log`"),
        ("inspect a.log b.log", "one log at a time"),
        ("evaluate bundle a.log", "write --bundle bundle"),
        ("inspect other/a.dbc", "give it to --dbc"),
        ("scan --bundle a.log bundle", "bundle is a bundle, and no log"),
        ("scan --bundle a.log b.log", "it is a file"),
        ("scan --bundle nope b.log", "it does not exist"),
        ("scan --bundle bundle other", "such as other/inner"),
        ("push pi@gateway bundle", "give --bundle DIR"),
        ("push pi@gateway ./bundle", "write --bundle ./bundle"),
        ("pull pi@gateway ./bundle", "write --out ./bundle"),
        ("push pi@gateway", "give --bundle DIR, --record or --kit FILE"),
        ("push pi@gateway --kit bundle", "give a bundle to --bundle"),
        ("pull pi@gateway other/inner", "write --out other/inner"),
        ("export", "bundle was learned from real drives"),
        ("replay --bundle bundle", "give a capture"),
        ("replay a.log", "or --bundle DIR"),
        ("replay --bundle . a.log", "is not a bundle"),
        ("replay --bundle . --iface can0", "leave out --iface"),
    ],
)
def test_a_newcomers_mistake_gets_its_remedy(logs, monkeypatch, capsys, words, remedy):
    monkeypatch.chdir(logs)
    monkeypatch.delenv("ROAD_DIR", raising=False)
    monkeypatch.setattr("firmware_py.cli.entry.show_diagnostics", lambda: None)
    assert main(words.split()) == 2
    assert remedy in capsys.readouterr().err


@pytest.mark.slow
def test_a_capture_is_replayed_to_a_gateway_without_hardware(bundle, logs):
    (logs / "a.labels.csv").write_text("start_s,end_s,can_id\n5,9,0x0C0\n")
    done = pird("replay", "--bundle", bundle, logs / "a.log")
    (logs / "a.labels.csv").unlink()
    assert "ALERT   #1 0x0C0 rate" in done.stderr
    assert (done.returncode, done.stdout.split()[-1]) == (0, "pass"), done.stdout


def test_a_host_may_have_the_name_of_a_bundle_here(logs, monkeypatch):
    monkeypatch.chdir(logs)
    args = argparse.Namespace(destination="van", more=["bundle"])
    assert boards.hosts(args, "--bundle") == ["van", "bundle"]


def test_another_programs_files_do_not_make_a_folder_a_bundle(logs, tmp_path, monkeypatch, capsys):
    shutil.copy(logs / "b.log", tmp_path)
    (tmp_path / "model.onnx").touch()
    (tmp_path / "manifest.json").write_text("{}")
    assert find_logs([tmp_path]) == [tmp_path / "b.log"]
    monkeypatch.setattr("firmware_py.cli.entry.show_diagnostics", lambda: None)
    assert main(["evaluate", str(tmp_path)]) == 2
    assert "there is no bundle to evaluate" in capsys.readouterr().err
