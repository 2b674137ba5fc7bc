"""A report says what was tested, credits no one wrongly, and plots what its alerts are about."""

import datetime
import hashlib
import json
import subprocess
import zipfile

import numpy as np
import pytest

from firmware_py import __version__
from firmware_py.bundle import load_bundle
from firmware_py.bundle.signature import sign, signer_of
from firmware_py.frames import EXTENDED, REMOTE
from tests.support import ROOT, command, make_key
from tests.testers import merged, typed
from tests.traffic import added, write_buses
from training.evaluation.cases import Case
from training.evaluation.outcomes import Evaluation, run_case
from training.evaluation.provenance import provenance
from training.learning.learn import Source, learn_from
from training.learning.options import Options
from training.report import incident
from training.report.evaluation import render
from training.simulator import attack, drive

ENTRIES = """
[[suppress]]
can_id = "0x123"
why = "a <trailer>"
[[suppress]]
can_id = "0x124"
why = "over"
until = 2001-01-01
"""


def sha256(path):
    return hashlib.sha256(path.read_bytes()).hexdigest()


def test_the_json_and_the_page_say_what_was_tested(tmp_path):
    benign = write_buses(tmp_path / "benign.log", can0=drive(1, 14))
    log = write_buses(tmp_path / "attack.log", can0=attack(drive(2, 14), "inject", 6)[0])
    (labels := tmp_path / "attack.labels.csv").write_text("start_s,end_s,kind\n6,10,fabrication\n")
    (tmp_path / "quiet.toml").write_text(ENTRIES)
    (key, public), bundle = make_key(tmp_path / "key"), tmp_path / "bundle"
    flags = "--benign", benign, "--checks", "rate", "--out", bundle, "--sign", key
    assert command("export", *flags).returncode == 0
    flags = "--bundle", "bundle", "--suppress", "quiet.toml", "--json", "--report", "a.html"
    done = command("training", "evaluate", "attack.log", *flags, cwd=tmp_path)
    tested, page = json.loads(done.stdout)["tested"], (tmp_path / "a.html").read_text()
    signer = subprocess.check_output(["ssh-keygen", "-l", "-f", public], text=True).split()[1]
    assert tested["bundle"] == {"digest": sha256(bundle / "manifest.json")[:12], "signer": signer}
    (capture,), (trained,) = tested["captures"], tested["training_captures"]
    for found, path in ((capture, log), (trained, benign), (capture["labels"], labels)):
        expected = {"name": path.name, "sha256": sha256(path), "bytes": path.stat().st_size}
        assert expected.items() <= found.items() and expected["sha256"] in page
    assert (capture["seconds"], trained["seconds"]) == pytest.approx((14, 14), abs=0.1)
    assert [entry["can_id"] for entry in tested["suppressions"]] == ["0x123"]
    date = datetime.datetime.strptime(tested["date"], "%Y-%m-%dT%H:%M:%S%z")
    assert abs(date - datetime.datetime.now(datetime.timezone.utc)).total_seconds() < 600
    assert tested["command"].endswith("-m training evaluate attack.log " + " ".join(flags))
    for text in (signer, tested["date"], tested["command"], __version__, "a &lt;trailer&gt;"):
        assert text in page
    assert "ROAD" not in page  # though the user's label has a kind that ROAD has too
    assert tested["date"][:10] not in (bundle / "manifest.json").read_text()


def test_a_signature_that_is_not_the_manifests_is_said_to_be_invalid(bundle_copy, tmp_path):
    assert signer_of(bundle_copy) is None
    sign(bundle_copy, make_key(tmp_path / "key")[0])
    with (bundle_copy / "manifest.json").open("a") as manifest:
        manifest.write("\n")
    assert signer_of(bundle_copy).startswith("INVALID")


def test_an_earlier_releases_bundle_names_its_captures_without_hashes(tmp_path):
    zipfile.ZipFile(ROOT / "tests/fixtures/bundle-v2.zip").extractall(folder := tmp_path)
    found = Evaluation("", [run_case(Case("a", drive(1, 5), [], False), load_bundle(folder))])
    tested = provenance(found, folder)
    assert {own["sha256"] for own in tested["training_captures"]} == {None}
    assert "an earlier release trained on them" in render(found, "a", tested=tested)


def plotted(profile, frames, monkeypatch):
    drawn = []
    monkeypatch.setattr(incident, "_plot", lambda holder, trace, *_: drawn.append(trace))
    render(Evaluation("", [run_case(Case("a", frames, [], False), profile)]), "a")
    return drawn[0]


@pytest.mark.parametrize("kind", [0, REMOTE])
def test_a_flood_on_one_id_is_plotted_as_that_ids_rate(profile, monkeypatch, kind):
    frames = added(drive(2, 10), 6 + np.arange(90) / 900, 0x001 | kind)
    trace = plotted(profile, frames, monkeypatch)
    assert (trace.title, trace.normal) == ("frames a second on 0x001", (0, 600))
    assert (np.median(trace.values), trace.values.max()) == pytest.approx((0, 900), abs=40)


def test_a_stolen_address_is_plotted_with_its_owners_silence(monkeypatch):
    owner, thief = "5555A0000000000A", "0200A0000000000A"

    def truck(until_s):
        frames = added(drive(1, 14), np.arange(0.6, until_s, 0.02), EXTENDED | 0x0CF00400)
        return merged(frames, typed(f"18EEFF00#{owner}"), 0.5)

    profile = learn_from([Source.of("a", truck(14))], Options(checks=("j1939",))).profile
    frames = merged(truck(8), typed(f"18EEFF00#{thief}", f"18EEFFFE#{owner}"), 8)
    trace = plotted(profile, frames, monkeypatch)
    shown = [trace.levels[value] for value in trace.values]
    at = shown.index("the new NAME")
    assert shown[at + 1] == "an ECU gives up"
    assert shown[:at].count("its messages") > 10 * shown[at:].count("its messages")
