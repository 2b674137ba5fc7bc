import json

import numpy as np
import pytest

from firmware_py.frames import FrameBatch
from tests.support import DATA, command, needs_data, the_error
from tests.traffic import added, during, rows
from training.paper import baselines, datasets, metrics, summary
from training.paper.plan import METHODS
from training.simulator import drive

# F1, recall and ROC-AUC from the authors' implementation, as means over seeds 0 to 4.
AUTHORS = {
    "correlated_signal_attack_1": (0.487, 0.998, 0.957),
    "correlated_signal_attack_2": (0.427, 1.000, 0.995),
    "fuzzing_attack_1": (0.209, 0.174, 0.507),
    "fuzzing_attack_2": (0.273, 0.158, None),
    "max_engine_coolant_temp_attack": (0.268, 1.000, 1.000),
    "reverse_light_off_attack_1": (0.701, 0.984, 0.987),
}


@needs_data
@pytest.mark.slow
@pytest.mark.long
def test_road_agrees_with_the_authors_implementation(tmp_path):
    done = command(
        "training",
        "reproduce",
        "road",
        DATA / "road",
        "--detector",
        "iforest",
        "--json",
        tmp_path / "r",
    )
    assert done.returncode == 0, done.stderr
    runs = summary.groups(
        json.loads((tmp_path / "r").read_text())["results"], "capture", "representation"
    )
    for capture, (f1, recall, roc_auc) in AUTHORS.items():
        own = runs[capture, "residual"]
        assert len(own) == 5
        assert summary.mean(own, "f1") == pytest.approx(f1, abs=0.01)
        assert summary.mean(own, "recall") == pytest.approx(recall, abs=0.03)
        assert summary.mean(own, "roc_auc") == (roc_auc and pytest.approx(roc_auc, abs=0.03))


@pytest.mark.slow
def test_hcrl_on_generated_files_in_its_layout(tmp_path):
    frames = drive(1, 40)[during(drive(1, 40), 12, 26)]
    frames = added(frames[frames.can_id < 0x800], np.arange(22, 23, 0.004), 0x0B0, b"\xee" * 8)
    lines = [
        ",".join(
            [
                f"{t_us / 1e6:.6f}",
                f"{can_id:04x}",
                str(len(data)),
                data.hex(","),
                "RT"[data == b"\xee" * 8],
            ]
        )
        for t_us, can_id, data in rows(frames)
    ]
    (tmp_path / "RPM_dataset.csv").write_text("\n".join([*lines, ""]))
    flags = [
        "--seeds",
        1,
        "--window",
        10,
        "--importance",
        "--json",
        tmp_path / "r",
        "--report",
        tmp_path / "p",
    ]
    done = command("training", "reproduce", "hcrl", tmp_path, *flags)
    assert "lacks DoS_dataset.csv, Fuzzy_dataset.csv, gear_dataset.csv" in done.stderr
    record = json.loads((tmp_path / "r").read_text())
    assert {row["detector"] for row in record["results"]} == set(METHODS)
    found = {(row["detector"], row["representation"]): row for row in record["results"]}
    assert found["iforest", "residual"]["roc_auc"] > 0.9
    assert found["presence", "raw"]["recall"] > 0.9
    assert (len(record["importance"]), len(record["transfer"])) == (14, 1)
    assert "70% rule" in done.stdout
    assert "<svg" in (tmp_path / "p").read_text()
    windows, calibration, training, test_start = datasets.hcrl_captures(tmp_path)[0].split(
        10, "any"
    )
    shares = np.array([len(calibration), len(training), len(windows.t_us) - test_start]) / len(
        windows.t_us
    )
    assert shares == pytest.approx([0.4, 0.2, 0.4], abs=0.001)


@pytest.mark.parametrize(("dataset", "words"), [("road", "zenodo"), ("hcrl", "hksecurity")])
def test_a_missing_dataset_says_where_it_is_published(tmp_path, dataset, words):
    assert words in the_error(command("training", "reproduce", dataset, tmp_path))


@pytest.mark.parametrize(
    ("policy", "expected"), [("any", "1111011"), ("majority", "0110000"), ("last", "1100010")]
)
def test_label_policies(policy, expected):
    frames = FrameBatch.from_rows((n, 1, b"") for n in range(9))
    labels = np.array([0, 0, 1, 1, 0, 0, 0, 1, 0], bool)
    found = datasets.labelled_windows(frames, labels, 3, policy).attack
    assert "".join(map(str, found.astype(int))) == expected


def test_figures_by_hand_and_undefined_ones():
    attack, scores = np.array([0, 0, 0, 1, 1], bool), np.array([0.1, 0.2, 0.8, 0.3, 0.9])
    found = metrics.figures(attack, scores, scores > 0.5, 1000 * np.arange(5))
    assert list(found.values()) == pytest.approx([0.5, 0.5, 0.5, 1 / 3, 5 / 6, 5 / 6, 1, 1])
    found = metrics.figures(attack[3:], scores[3:], scores[3:] > 1, np.arange(2))
    assert [name for name, value in found.items() if value is not None] == ["f1", "recall"]


def test_paired_tests_tell_a_real_gain_from_none():
    attack = np.arange(1000) % 10 == 0
    worse = attack & (np.arange(1000) % 100 > 0)
    better = metrics.paired_tests(attack, worse, attack, 0)
    assert better["gain_low"] > 0
    assert better["mcnemar_p"] == pytest.approx(2 * 0.5**10)
    assert metrics.paired_tests(attack, worse, worse, 0) == {
        "gain_low": 0,
        "gain_high": 0,
        "mcnemar_p": None,
    }


def test_sequences_stay_within_one_id():
    assert baselines.sequence_rows(np.array([7, 3, 7, 7, 3]))[3:].tolist() == [
        [0, 0, 0, 2, 3],
        [1, 1, 1, 1, 4],
    ]
