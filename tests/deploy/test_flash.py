import re
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from deploy import card
from firmware_py.errors import PirdError
from tests.support import ROOT, command, make_card, the_error

COMMON = "console=tty1 root=PARTUUID=0123abcd-02 rootfstype=ext4 rootwait"
BOOKWORM = f"{COMMON} quiet init=/usr/lib/raspberrypi-sys-mods/firstboot"
TRIXIE = f"{COMMON} resize ds=nocloud;i=rpi-imager-1"
IMAGER = " systemd.run=/boot/firstrun.sh systemd.run_success_action=reboot"
IMAGER += " systemd.unit=kernel-command-line.target"
FIRSTRUN = (
    "#!/bin/bash\nset +e\nset_password secret\nrm -f /boot/firstrun.sh\nclean_cmdline\nexit 0\n"
)


@pytest.fixture
def flash(make_kit, tmp_path):
    def flash(*flags, **changes):
        (tmp_path / "kit.tar.gz").write_bytes(make_kit(**changes))
        return command("deploy", "flash", "--boot", tmp_path / "boot", *flags, cwd=tmp_path)

    return flash


def snapshot(boot):
    return {p: (p.read_bytes(), p.stat().st_mtime_ns) for p in boot.rglob("*") if p.is_file()}


def test_a_fresh_card_keeps_its_settings_is_backed_up_and_changes_only_once(flash, tmp_path):
    config = "# caf\xe9\r\ndtoverlay=vc4-kms-v3d\r\n[cm4]\r\notg_mode=1"
    boot = make_card(tmp_path / "boot", f"console=serial0,115200 {BOOKWORM}", config)
    fresh = snapshot(boot)
    assert "+ enable_uart=1" in flash("--dry-run").stdout
    assert snapshot(boot) == fresh
    assert flash().returncode == 0
    text = (boot / "config.txt").read_bytes().decode()
    assert text.startswith(config + "\r\n# begin pird-gateway\r\n[all]\r\n")
    assert "\r\ndtoverlay=mcp2515-can0,oscillator=16000000,interrupt=25\r\n" in text
    assert (boot / "cmdline.txt").read_text() == " ".join([BOOKWORM, *card.HOOK]) + "\n"
    flashed = snapshot(boot)
    assert "nothing changed" in flash().stdout
    assert snapshot(boot) == flashed
    flash(hat="mcp2518fd")
    assert re.findall(r"mcp251\w+", (boot / "config.txt").read_text()) == ["mcp251xfd"]
    for name in ("config.txt", "cmdline.txt"):
        assert (boot / f"{name}.before-pird").read_bytes() == fresh[boot / name][0]


def test_imagers_script_keeps_its_hook_and_runs_ours_before_it_ends(flash, tmp_path):
    boot = make_card(tmp_path / "boot", BOOKWORM + IMAGER)
    (boot / "firstrun.sh").write_text(FIRSTRUN)
    assert "secret" not in flash().stdout + flash().stdout
    assert (boot / "cmdline.txt").read_text() == BOOKWORM + IMAGER + "\n"
    assert (boot / "firstrun.sh").read_text() == FIRSTRUN.replace(
        "rm -f", f"sh {card.SCRIPT} || true\nrm -f"
    )
    assert (boot / "firstrun.sh.before-pird").read_text() == FIRSTRUN


def test_a_trixie_card_keeps_its_cloud_init_files_and_needs_a_trixie_kit(flash, tmp_path):
    boot = make_card(tmp_path / "boot", TRIXIE)
    (boot / "user-data").write_text("#cloud-config\nhostname: car\n")
    assert "--os trixie" in the_error(flash())
    assert flash(board="pi5", system="trixie").returncode == 0
    assert (boot / "user-data").read_text() == "#cloud-config\nhostname: car\n"
    assert (boot / "cmdline.txt").read_text().startswith(TRIXIE + " systemd.run=")
    assert "dtoverlay=uart0-pi5" in (boot / "config.txt").read_text()


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda boot: (boot / "cmdline.txt").unlink(), "not a Raspberry Pi OS boot partition"),
        (lambda boot: (boot / "overlays/disable-bt.dtbo").unlink(), "no overlays/disable-bt.dtbo"),
        (lambda boot: (boot / "kernel7l.img").touch(), "32-bit"),
        (
            lambda boot: (boot / "issue.txt").write_text("Raspberry Pi reference 2023-05-03"),
            "older",
        ),
        (
            lambda boot: (boot / "cmdline.txt").write_text("systemd.run=/mine.sh"),
            "already runs a script",
        ),
    ],
)
def test_a_wrong_card_is_refused_untouched(flash, tmp_path, spoil, words):
    boot = make_card(tmp_path / "boot", BOOKWORM)
    spoil(boot)
    before = snapshot(boot)
    assert words in the_error(flash())
    assert snapshot(boot) == before


def test_a_checkout_with_windows_line_ends_gives_the_same_card(tmp_path):
    code = """
import sys, pathlib
from deploy import card
from deploy.packaging import kit, hardware
board, hat = hardware.BOARDS["pi4"], hardware.HATS["pican2"]
target = kit.Target(board, hat, "bookworm", "3.11", "can0", 500000, "/dev/serial0", 9600)
built = kit.whole_kit(target, {}, {})
for content in (built, *card.plan(pathlib.Path(sys.argv[1]), built).values()):
    sys.stdout.buffer.write(content)
"""
    for package in ("deploy", "firmware_py"):
        copy = tmp_path / "checkout" / package
        shutil.copytree(ROOT / package, copy, ignore=shutil.ignore_patterns("__pycache__"))
        for path in filter(Path.is_file, copy.rglob("*")):
            if path.suffix in (".py", ".sh", ".service", ".toml"):
                path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
        (copy / ".DS_Store").touch()
    words = [sys.executable, "-B", "-c", code, make_card(tmp_path / "boot", BOOKWORM)]
    unix, windows = (subprocess.check_output(words, cwd=at) for at in (ROOT, tmp_path / "checkout"))
    assert b"#!/bin/sh\n" in unix
    assert unix == windows


def test_the_flag_for_a_weakening_reaches_the_card(flash, tmp_path):
    boot = make_card(tmp_path / "boot", BOOKWORM)
    flash("--allow-weakening")
    assert (boot / "pird/flags").read_text() == "--allow-weakening\n"


def test_a_device_is_never_written_to():
    assert "not a folder" in the_error(command("deploy", "flash", "--boot", "/dev/null"))


def test_a_full_card_and_a_damaged_kit_are_refused(make_kit, tmp_path, monkeypatch):
    boot = make_card(tmp_path / "boot", BOOKWORM)
    (tmp_path / "kit").write_bytes(make_kit()[:-9])
    assert "not a whole kit" in the_error(
        command("deploy", "flash", "--boot", boot, "--kit", tmp_path / "kit")
    )
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1 << 20))
    with pytest.raises(PirdError, match="make room"):
        card.plan(boot, make_kit())
