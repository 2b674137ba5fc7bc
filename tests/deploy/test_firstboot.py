"""The hook in cmdline.txt: what systemd makes of it, and what its script does."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from deploy import card
from deploy.board.files import write_atomically
from tests.deploy.scratch_board import as_old

SYSTEMD = Path("/lib/systemd")
OWN = "rootwait systemd.wants=multi-user.target systemd.run_success_action=nonesuch"
LATER = "cfg80211.ieee80211_regdom=GB systemd.wants=ssh.service"


def flash(boot, kit, **options):
    for path, content in card.plan(boot, kit, **options).items():
        write_atomically(path, content)


def plan_of_the_boot(folder, cmdline, default):
    """From the real generators and the real systemd: its jobs, and what each unit waits for."""
    if not shutil.which("systemd-analyze"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no systemd; install it")
    etc, generated = folder / "etc", folder / "generated"
    etc.mkdir(parents=True)
    generated.mkdir()
    if default:
        (etc / "default.target").symlink_to(SYSTEMD / "system" / default)
    (folder / "fstab").write_text("/dev/mmcblk0p1 /boot/firmware vfat defaults 0 2\n")
    env = {"SYSTEMD_PROC_CMDLINE": cmdline, "SYSTEMD_FSTAB": str(folder / "fstab")}
    for name in ("run", "debug", "fstab"):
        generator = SYSTEMD / f"system-generators/systemd-{name}-generator"
        subprocess.run([generator, *[generated] * 3], env=env, check=True)
    env = {"SYSTEMD_LOG_LEVEL": "debug", "SYSTEMD_UNIT_PATH": f"{etc}:{generated}:{SYSTEMD}/system"}

    def verify(*units):
        words = ["systemd-analyze", "verify", "--man=no", *units]
        done = subprocess.run(words, env=env, cwd=folder, capture_output=True, text=True)
        return done.stdout + done.stderr

    jobs = re.findall(r"Installed new job (\S+)/start", verify("default.target"))
    return jobs, lambda unit: re.findall(r"After: (\S+)", verify(unit))


@pytest.mark.parametrize(
    "default", [None, "multi-user.target", "graphical.target"], ids=["fresh", "used", "desktop"]
)
def test_systemd_runs_the_hook_once_in_an_ordinary_boot(board, make_kit, tmp_path, default):
    flash(board.boot, make_kit())
    jobs, after = plan_of_the_boot(tmp_path, (board.boot / "cmdline.txt").read_text(), default)
    assert jobs.count("kernel-command-line.service") == 1
    assert {"multi-user.target", default or "multi-user.target", "boot-firmware.mount"} <= set(jobs)
    assert "sysinit.target" in after("kernel-command-line.service")
    assert "local-fs.target" in after("sysinit.target")
    assert "boot-firmware.mount" in after("local-fs.target")


def test_a_card_with_the_first_hook_is_brought_up_to_date(board, make_kit, tmp_path):
    old = " ".join([OWN, *card.HOOK[:4], LATER])
    assert (
        "kernel-command-line.service" not in plan_of_the_boot(tmp_path, old, "graphical.target")[0]
    )
    (board.boot / "cmdline.txt").write_text(old + "\n")
    flash(board.boot, make_kit())
    assert (board.boot / "cmdline.txt").read_text() == " ".join([OWN, LATER, *card.HOOK]) + "\n"


def test_the_script_removes_its_words_and_no_others_and_installs_once(board, make_kit):
    cmdline, script = board.boot / "cmdline.txt", board.boot / "pird/firstboot.sh"
    link = board.root / "etc/systemd/system/multi-user.target.wants/pird-firstboot.service"
    cmdline.write_bytes(f"{OWN}\r\n# never read\n".encode())
    flash(board.boot, make_kit())
    assert cmdline.read_text().splitlines()[0].endswith(card.HOOK[-1])
    cmdline.write_text(cmdline.read_text().replace("\n", f" {LATER}\n", 1))  # as raspi-config does
    assert board.sh(script).returncode == 0
    assert cmdline.read_text() == f"{OWN} {LATER}\n# never read\n"
    assert board.calls()[-1] == "systemctl start --no-block pird-firstboot.service"
    assert "RequiresMountsFor=/boot/firmware\n" in link.read_text()
    assert (board.sh(script, "install").returncode, board.release()) == (0, "1")
    assert (board.sh(script).returncode, board.calls(), link.is_symlink()) == (0, [], False)


def test_a_used_card_is_weakened_only_with_the_flag_even_by_an_old_kit(board, make_kit):
    board.install(make_kit())
    weak, script = as_old(make_kit(bench=True)), board.boot / "pird/firstboot.sh"
    flash(board.boot, weak, allow_weakening=True)
    flash(board.boot, weak)
    assert (board.sh(script, "install").returncode, board.release()) == (2, "1")
    assert "add --allow-weakening" in (board.boot / "pird/install.log").read_text()
    flash(board.boot, weak, allow_weakening=True)
    assert (board.sh(script, "install").returncode, board.release()) == (0, "2")
    assert not (board.boot / "pird/flags").exists()
