import gzip
import io
import shutil
import tarfile

import pytest

from deploy.packaging.bill import BILL
from deploy.packaging.hardware import BOARDS, HATS, PYTHONS
from deploy.packaging.kit import with_this_installer
from firmware_py.bundle import selftest
from firmware_py.config.settings import Settings, read_file
from firmware_py.errors import BundleError, PirdError
from firmware_py.runtime.gateway import load_profile
from tests.deploy.scratch_board import as_old, files_of, repacked
from tests.support import command, make_key, the_error

FLAGS = ["--board", "pi4", "--hat", "pican2", "--bitrate", 500_000]


def test_every_board_has_a_system_and_some_can_hardware():
    for board in BOARDS.values():
        assert set(board.systems) <= set(PYTHONS)
        assert sum(hat.fits(board) for hat in HATS.values()) >= 3


def test_the_settings_in_a_kit_are_the_gateways_and_text_stays_text(make_kit, tmp_path):
    odd = '/dev/a"\\ $(b) %i'
    kit = make_kit(hat="usb-slcan", serial=odd, journal=True)
    assert kit == make_kit(hat="usb-slcan", serial=odd, journal=True)
    with tarfile.open(fileobj=io.BytesIO(kit)) as archive:
        (tmp_path / "gateway.toml").write_bytes(archive.extractfile("pird-kit/gateway.toml").read())
    settings = Settings(**read_file(tmp_path / "gateway.toml"))
    assert (settings.serial, settings.bundle) == (odd, tmp_path / "bundle")
    assert settings.driver_options == {"listen_only": True}


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ([], "--allow-simulated"),
        (["--board", "orin"], "does not go with a Jetson Orin"),
        (["--data-bitrate", 2_000_000], "no CAN FD"),
        (["--hat", "usb-slcan", "--bitrate", 33_333], "can only run at"),
        (["--hat", "mcp2515-8mhz", "--bitrate", 10**6], "it makes 125000, 250000, 500000;"),
        (["--board", "orin", "--hat", "usb"], "can0 is the built-in controller"),
        (["--iface", "can0; reboot"], "is not a name"),
        (["--serial", "/dev/x\nExecStart=y"], "is not a device path"),
        (["--allow-simulated", "--os", "jetpack6"], "runs bookworm or trixie"),
        (["--allow-simulated", "--wheels", "nowhere"], "pip found no wheels"),
    ],
)
def test_a_wrong_kit_is_refused(bundle, tmp_path, flags, words):
    done = command("deploy", "kit", "--bundle", bundle, *FLAGS, "--out", tmp_path / "kit", *flags)
    assert words in the_error(done)
    assert not list(tmp_path.iterdir())


def test_an_old_kit_gets_this_installer_and_keeps_the_rest(make_kit):
    old = as_old(make_kit())
    new, fresh = files_of(with_this_installer(old)), files_of(make_kit())
    assert {name for name in new if new[name] != fresh[name]} == {"kit.json", "target.json", BILL}
    assert new["target.json"] == files_of(old)["target.json"]
    with pytest.raises(PirdError, match="checksums"):
        with_this_installer(repacked(old, {"gateway.toml": b""}, listed=False))
    with pytest.raises(PirdError, match="newer release"):
        with_this_installer(repacked(old, {}, version=2))


def test_only_a_kit_is_overwritten(bundle, tmp_path):
    (tmp_path / "notes").write_bytes(gzip.compress(b"mine"))
    assert "not a kit" in the_error(
        command("deploy", "kit", "--bundle", bundle, *FLAGS, "--out", tmp_path / "notes")
    )


def test_the_self_test_notices_other_scores(profile):
    expected = selftest.results(profile)
    selftest.prove(profile, expected)
    with pytest.raises(BundleError, match="scores differ"):
        selftest.prove(profile, {**expected, "scores": [s + 0.05 for s in expected["scores"]]})


def test_a_trusted_key_refuses_what_is_unsigned_altered_or_signed_by_another(bundle, tmp_path):
    own = shutil.copytree(bundle, tmp_path / "bundle")
    (private, public), (other, _) = make_key(tmp_path / "a"), make_key(tmp_path / "b")
    settings = Settings(bundle=own, trusted_key=public)
    with pytest.raises(BundleError, match="not signed"):
        load_profile(settings)
    command("deploy", "sign", "--bundle", own, "--key", other)
    with pytest.raises(BundleError, match="another key"):
        load_profile(settings)
    command("deploy", "sign", "--bundle", own, "--key", private)
    assert load_profile(settings).model.k == 3
    manifest = own / "manifest.json"
    manifest.write_text(manifest.read_text().replace('"k": 3', '"k": 999'))
    assert "altered" in the_error(
        command("firmware_py", "run", "--bundle", own, "--trusted-key", public)
    )
