import json
import re
from pathlib import Path

import numpy as np
import onnx
import pytest

from export import converters, write
from export.summary import summarize
from firmware_py.bundle import load_bundle
from firmware_py.errors import PirdError
from firmware_py.logs.candump import format_lines
from firmware_py.model.features import FEATURES
from firmware_py.model.onnx_model import OnnxModel
from tests.support import DATA, alerts, command, json_lines, needs_data, of_kind, scan, the_error
from training.detectors import DETECTORS
from training.learning.learn import Source, learn_from
from training.learning.options import Options
from training.simulator import attack, drive


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_bare_export_says_that_it_is_simulated(export_run, profile):
    _, done = export_run
    assert "simulated vehicle" in done.stderr
    assert "SIMULATED" in done.stdout
    assert re.search(r"\nnothing +nothing +nothing +nothing +0x4A0\n", done.stdout)
    assert profile.origin["simulated"] is True


def test_export_says_what_little_data_costs():
    learned = learn_from([Source.of("a", drive(1, 30)[3000:15_000])], Options(checks=("rate",)))
    text = " ".join(summarize(learned, Path("b"), 0).split())
    assert "limits lie 4.3 times beyond" in text
    assert "less sensitive: with an hour, that factor would be 2.2" in text
    assert "With under 180 s, few" in text
    assert "No capture shows key-on or key-off" in text


def test_the_forest_is_one_tree_ensemble_node(bundle):
    operators = [node.op_type for node in onnx.load(bundle / "model.onnx").graph.node]
    assert [op for op in operators if op not in ("Identity", "Cast")] == [
        "TreeEnsembleRegressor",
        "Exp",
    ]


def test_the_same_seed_gives_the_same_bytes_and_replaces_a_bundle(bundle, bundle_copy):
    (bundle_copy / "manifest.json.sig").write_text("stale")
    assert command("export", "--out", bundle_copy).returncode == 0
    assert contents(bundle_copy) == contents(bundle)
    assert [path.name for path in bundle_copy.parent.iterdir()] == ["bundle"]


@pytest.mark.parametrize("name", DETECTORS)
def test_each_detector_gives_a_working_bundle(name, tmp_path):
    sources = [Source.of(str(seed), drive(seed, 12)) for seed in (1, 2)]
    assert (
        write.write_bundle(learn_from(sources, Options(name, ("forest",))), tmp_path / "b") <= 1e-5
    )
    events = scan(load_bundle(tmp_path / "b"), attack(drive(3, 20), "inject", 12)[0])
    assert alerts(events) == [("0x0C0", "forest")]


@pytest.mark.parametrize("name", DETECTORS)
def test_onnx_matches_on_unseen_windows_and_constant_features(name):
    rng = np.random.default_rng(0)
    windows = rng.standard_normal((1500, 14), np.float32).round(1) * (np.arange(14) % 5 > 0)
    detector = DETECTORS[name](windows[:1000], 0)
    unseen = np.concatenate([windows[1000:], windows[1000:] * 30 + 1])
    scores = OnnxModel(converters.to_onnx(detector)[0])(unseen)
    assert scores == pytest.approx(detector.score(unseen), abs=1e-5)
    assert np.median(scores[500:]) > np.quantile(scores[:500], 0.99)


def test_a_model_that_does_not_match_is_refused(monkeypatch):
    monkeypatch.setattr(
        converters, "_rounded_down", lambda thresholds: thresholds.astype(np.float32) + 0.1
    )
    detector = DETECTORS["iforest"](
        np.random.default_rng(0).standard_normal((300, 6), np.float32), 0
    )
    with pytest.raises(PirdError, match="differ from scikit-learn"):
        converters.to_onnx(detector)


def test_a_failure_while_writing_keeps_the_old_bundle(bundle_copy):
    before = contents(bundle_copy)
    with pytest.raises(PirdError):
        write._replace(bundle_copy, {**before, "ids.bin": b""}, None)
    assert contents(bundle_copy) == before
    assert [path.name for path in bundle_copy.parent.iterdir()] == ["bundle"]


def test_other_peoples_files_are_never_overwritten(bundle_copy):
    (bundle_copy / "notes.txt").write_text("mine")
    assert "notes.txt" in the_error(command("export", "--out", bundle_copy))
    assert "not a bundle" in the_error(command("export", "--out", bundle_copy.parent))
    assert (bundle_copy / "notes.txt").read_text() == "mine"


def test_paper_is_the_published_method(tmp_path):
    (tmp_path / "a.log").write_bytes(format_lines(drive(1, 20)))
    flags = [
        "--benign",
        tmp_path / "a.log",
        "--out",
        tmp_path / "b",
        "--paper",
        "--k",
        3,
        "--seed",
        4,
    ]
    assert command("export", *flags).returncode == 0
    manifest = json.loads((tmp_path / "b/manifest.json").read_text())
    assert [manifest[key] for key in ("paper", "k", "checks")] == [True, 3, ["forest"]]
    assert manifest["model_features"] == list(FEATURES)
    assert load_bundle(tmp_path / "b").tables["moments"]["std"][0, FEATURES.index("dlc_mode")] == 0


@pytest.mark.parametrize(
    ("content", "flags", "words"),
    [
        (None, [], "does not exist"),
        (b"", [], "is empty"),
        (b"hello\n", [], "not a CAN log"),
        (format_lines(drive(1, 20)[:10]), [], "too short"),
        (format_lines(drive(1, 20)[:900]), [], "too few to learn from"),
        (b"", ["--checks", "forest,nonesuch"], "no check 'nonesuch'"),
        (b"", ["--k", "0"], "from 1 to 1000"),
        (b"", ["--paper", "--checks", "rate"], "forest alone"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_input_gets_one_error_and_no_bundle(tmp_path, content, flags, words):
    if content is not None:
        (tmp_path / "a.log").write_bytes(content)
    assert words in the_error(
        command("export", "--benign", tmp_path / "a.log", "--out", tmp_path / "b", *flags)
    )
    assert not (tmp_path / "b").exists()


@needs_data
@pytest.mark.slow
def test_road_end_to_end(road_bundle):
    done = command(
        "firmware_py",
        "scan",
        "--bundle",
        road_bundle,
        DATA / "road/attacks/correlated_signal_attack_1.log",
    )
    events = json_lines(done.stdout)
    (alert,) = of_kind(events, "alert")
    reactions = [e for e in of_kind(events, "anomaly") if e["reason"] == "plausibility"]
    assert [0 < other["t"] - alert["t"] < 2 for other in reactions] == [True] * 2  # of other ECUs
    assert (done.returncode, alert["can_id"], events[-1]["frames"]) == (0, "0x6E0", 81_262)
    assert alert["features"]["extra_frames"]["sigma"] > 2
