"""A board that records: from a kit without a bundle to one with it, and `pull` of its drives."""

import json
import shutil

import pytest

from deploy.packaging import kit
from firmware_py.config.settings import read_file
from firmware_py.logs.drive_file import Seal, sealed
from tests.deploy.scratch_board import files_of, repacked
from tests.support import command, make_card, the_error

HARDWARE = ["--board", "pi4", "--hat", "pican2", "--bitrate", 500_000]
DRIVE = "drives/drive-000001-0123abcd.log.gz"


@pytest.fixture
def blank(make_kit):
    """As `--record` makes it, for this machine."""
    files = files_of(make_kit())
    settings = files["gateway.toml"].replace(
        b'bundle = "bundle"', b'record = "/var/lib/pird/drives"'
    )
    without = dict.fromkeys(name for name in files if name.startswith("bundle/"))
    return repacked(make_kit(), {**without, "gateway.toml": settings, "selftest.json": b"{}"})


def test_flash_needs_no_bundle_to_record_and_repeats_a_bundles_verdict(
    bundle, monkeypatch, tmp_path, caplog
):
    from deploy.__main__ import parser

    def flash(*flags):
        caplog.clear()
        args = parser().parse_args(list(map(str, ["flash", "--boot", boot, *flags])))
        assert args.handler(args) == 0
        return files_of((boot / "pird/kit.tar.gz").read_bytes())

    monkeypatch.setattr("deploy.packaging.wheels.fetch_wheels", lambda *_: {})
    boot = make_card(tmp_path / "boot", "rootwait")
    files = flash("--record", "--record-mb", 500, *HARDWARE)
    (tmp_path / "gateway.toml").write_bytes(files["gateway.toml"])
    settings = read_file(tmp_path / "gateway.toml")
    assert (str(settings["record"]), settings["record_mb"]) == ("/var/lib/pird/drives", 500)
    assert ("bundle" in settings, "ready" in caplog.text) == (False, False)
    assert (
        b"record" not in flash("--bundle", bundle, "--allow-simulated", *HARDWARE)["gateway.toml"]
    )
    assert "the bundle is not ready" in caplog.text
    flash("--kit", shutil.copy(boot / "pird/kit.tar.gz", tmp_path))
    assert "the bundle is not ready" in caplog.text


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ([], "--bundle (or --record)"),
        (["--record-mb", 9], "add that"),
        (["--record", "--hat", "usb", "--bus", "HS CAN=can0"], "call that bus HS_CAN"),
        (["--record", "--record-mb", 0], "from 0.01"),
    ],
)
def test_a_kit_that_could_do_nothing_is_refused(flags, words, tmp_path):
    assert words in the_error(command("deploy", "kit", *HARDWARE, *flags, cwd=tmp_path))


def test_a_recording_board_takes_a_bundle_and_keeps_it_unless_told(board, blank, bundle):
    def update(files):
        return board.install(kit.bundle_kit(files)), read_file(board.path("current/gateway.toml"))

    (board.root / "self-test").touch()
    assert board.install(blank).returncode == 0
    stop = kit.settings_part(kit.recording(False, None))
    assert "recording is all" in update(stop)[0].stderr
    done, settings = update(kit.bundle_part(bundle, True, None))
    assert ("bundle: none -> " in done.stdout, "record" in settings) == (True, True)
    assert settings["bundle"].is_dir()
    for refused in (board.pird("rollback"), board.install(blank)):
        assert "would drop the bundle" in the_error(refused)
    done, settings = update(stop)
    assert "record: /var/lib/pird/drives -> none" in done.stdout
    assert ("record" in settings, settings["bundle"].is_dir()) == (False, True)
    assert "record" in read_file(board.path("previous/gateway.toml"))


def test_push_switches_recording_on_and_pull_fetches_only_what_is_new(
    board, over_ssh, make_kit, tmp_path
):
    board.install(make_kit())
    assert "record mb: none -> 99.0" in over_ssh("push", "--record", "--record-mb", 99).stdout
    state, out = board.root / "var/lib/pird", tmp_path / "evidence/car"
    parts = [sealed(b"(1.0) can0 123#\n", Seal(60 * n)) for n in (1, 2)]
    for name, content in {
        DRIVE: parts[0] + parts[1][:20],
        "journal/track-1-0123abcd.json": b"{}",
    }.items():
        (state / name).parent.mkdir()
        (state / name).write_bytes(content)
    said = over_ssh("pull", host="car").stdout
    assert ("1 drive(s), of 1.0 min in all; 1 are new" in said, "1 page(s)" in said) == (True, True)
    assert (out / DRIVE).read_bytes() == parts[0]
    (state / DRIVE).write_bytes(b"".join(parts))
    assert "of 2.0 min in all; 1 are new" in over_ssh("pull", host="car").stdout
    (state / DRIVE).write_bytes(parts[1] + parts[0])  # of the same size, so it is not sent
    assert "0 are new or longer. Train" in over_ssh("pull", host="car").stdout
    assert [path.read_bytes() for path in (out / "drives").iterdir()] == [b"".join(parts)]
    assert json.loads((state / "date.json").read_text())
