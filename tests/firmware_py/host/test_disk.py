"""A disk that fills up: the error names the folder, and an earlier result stays whole."""

import errno
import os
import subprocess
import sys
import tempfile
from unittest import mock

import pytest

from deploy import __main__ as deploy
from deploy.packaging import wheels
from export import write
from firmware_py.errors import PirdError
from firmware_py.host import disk
from firmware_py.logs.candump import format_lines
from tests.support import ROOT, make_card, the_error
from training import __main__ as training
from training.paper import datasets, study, summary
from training.report import reproduction
from training.report.page import DOCTYPE
from training.simulator import drive


@pytest.fixture
def full(monkeypatch):
    """As a real disk does it: the write is taken, and the failure comes with the flush."""
    monkeypatch.setattr(os, "fsync", mock.Mock(side_effect=OSError(errno.ENOSPC, "No space")))


def run(package, *words):
    args = package.parser().parse_args(list(map(str, words)))
    return args.handler(args)


def test_a_report_is_written_whole_or_not_at_all(bundle, full, monkeypatch, tmp_path):
    (tmp_path / "drive.log").write_bytes(format_lines(drive(2, 30)[:3000]))
    for module, name in ((datasets, "road_captures"), (summary, "tables"), (summary, "verdict")):
        monkeypatch.setattr(module, name, lambda *_: [])
    monkeypatch.setattr(study, "study", lambda *_: {})
    monkeypatch.setattr(reproduction, "render", lambda _: "new")
    (tmp_path / "out").mkdir()
    report = tmp_path / "out/report"
    for earlier, words in (
        (DOCTYPE, ["evaluate", tmp_path / "drive.log", "--bundle", bundle, "--report"]),
        (DOCTYPE, ["reproduce", "road", tmp_path, "--report"]),
        ('{\n "dataset"', ["reproduce", "road", tmp_path, "--json"]),
    ):
        report.write_text(earlier)
        with pytest.raises(PirdError, match=f"disk of {report.parent} is full.*give {words[-1]}"):
            run(training, *words, report)
        assert [path.read_text() for path in report.parent.iterdir()] == [earlier]


def test_a_kit_a_card_and_a_bundle_name_their_folder(bundle, full, monkeypatch, tmp_path):
    monkeypatch.setattr(wheels, "fetch_wheels", lambda *_: {})
    flags = ["--bundle", bundle, "--allow-simulated", "--board", "pi4", "--hat", "usb"]
    flags += ["--bitrate", 500_000]
    with pytest.raises(PirdError, match=f"disk of {tmp_path} is full.*--out"):
        run(deploy, "kit", *flags, "--out", tmp_path / "kit")
    monkeypatch.setattr("export.converters.to_onnx", lambda _: (b"", 0))
    monkeypatch.setattr(write, "bundle_files", lambda *_: {"ids.bin": b"1"})
    with pytest.raises(PirdError, match=f"disk of {tmp_path} is full.*--out"):
        write.write_bundle(mock.Mock(**{"detector.windows": range(8)}), tmp_path / "bundle")
    assert not list(tmp_path.iterdir())
    with pytest.raises(PirdError, match=f"disk of {tmp_path}/boot is full"):
        run(deploy, "flash", *flags, "--boot", make_card(tmp_path / "boot", "rootwait"))


def test_a_full_tmpdir_is_named(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    said = "ERROR: Could not install packages due to an OSError: [Errno 28] No space left\n\n"
    monkeypatch.setattr(subprocess, "run", lambda *_, **__: mock.Mock(returncode=1, stderr=said))
    with pytest.raises(PirdError, match=f"disk of {tmp_path} is full.*set TMPDIR"):
        wheels.fetch_wheels("3.11", "aarch64", None)
    nowhere = FileNotFoundError(errno.ENOENT, "No usable temporary directory found in ['/tmp']")
    monkeypatch.setattr(tempfile, "gettempdir", mock.Mock(side_effect=nowhere))
    with pytest.raises(PirdError, match=r"/tmp.*set TMPDIR"):
        wheels.fetch_wheels("3.11", "aarch64", None)


def test_standard_output_on_a_full_disk_is_one_error(tmp_path):
    (tmp_path / "drive.log").write_bytes(format_lines(drive(2, 30)[:100]))
    words = ["sh", "-c", '"$0" -m training inspect "$1" >/dev/full', sys.executable]
    done = subprocess.run(
        [*words, tmp_path / "drive.log"], cwd=ROOT, capture_output=True, text=True
    )
    assert "is full; make room" in the_error(done)


def test_a_link_a_mode_and_a_pipe_survive_being_written_to(tmp_path):
    real, link, pipe = (tmp_path / name for name in ("real", "link", "pipe"))
    real.touch(0o600)
    link.symlink_to(real)
    disk.write_whole(link, b"new", "--json")
    assert (link.is_symlink(), real.read_bytes(), real.stat().st_mode & 0o777) == (
        True,
        b"new",
        0o600,
    )
    os.mkfifo(pipe)
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        disk.write_whole(pipe, b"new", "--json")
        assert reader.read() == b"new"
