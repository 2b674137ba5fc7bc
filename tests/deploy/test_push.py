"""`push` and the real installer, through an sshd of our own on loopback, into a scratch root.

systemd is a script here that only writes down what it is told. The guest tests have the real one.
"""

import getpass
import io
import os
import shutil
import socket
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

from tests.support import command, eventually, make_card, make_key, the_error

SSHD = shutil.which("sshd", path=f"{os.defpath}:/usr/sbin")
pytestmark = pytest.mark.skipif(not SSHD, reason="no sshd; install openssh-server")

SYSTEMCTL = """#!/bin/sh
echo "$*" >>"$PIRD_ROOT/calls"
[ "$(wc -l <"$PIRD_ROOT/calls")" = "$(cat "$PIRD_ROOT/die-at" 2>/dev/null)" ] && kill -9 $PPID
[ "$1" = show ] && printf 'ActiveState=active\\nMainPID=7\\n'
cd "$PIRD_ROOT"
[ "$1" = restart ] && [ -e broken ] && [ -e "run/systemd/system/$2" ] && exit 1
exit 0
"""


class Board:
    def __init__(self, folder):
        self.root, self.bin = folder / "root", folder / "bin"
        self.bin.mkdir()
        make_card(self.root / "boot/firmware", "console=serial0,115200 rootwait")
        scripts = dict.fromkeys(("systemd-run", "systemd-sysusers", "chown"), "#!/bin/sh\n")
        scripts |= {"systemctl": SYSTEMCTL, "sudo": '#!/bin/sh\nexec "$@"\n'}
        scripts["python3"] = f'#!/bin/sh\nexec {sys.executable} "$@"\n'
        for name, text in scripts.items():
            (self.bin / name).write_text(text)
            (self.bin / name).chmod(0o755)
        self.environment = {"PIRD_ROOT": str(self.root), "PATH": f"{self.bin}:/usr/bin:/bin"}

    def release(self, link="current"):
        return (self.root / "opt/pird" / link).resolve().name

    def releases(self):
        return sorted(path.name for path in (self.root / "opt/pird/releases").iterdir())


@pytest.fixture
def board(tmp_path):
    return Board(tmp_path)


@pytest.fixture
def push(board, tmp_path):
    (host_key, _), (key, public) = make_key(tmp_path / "host"), make_key(tmp_path / "user")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    exports = " ".join(f"{name}={value}" for name, value in board.environment.items())
    (tmp_path / "sshd_config").write_text(
        f"ListenAddress 127.0.0.1:{port}\nHostKey {host_key}\nAuthorizedKeysFile {public}\n"
        f"PidFile {tmp_path}/pid\nStrictModes no\nUsePAM yes\nPasswordAuthentication no\n"
        f'ForceCommand env {exports} sh -c "$SSH_ORIGINAL_COMMAND"\n'
    )
    if os.geteuid() == 0:
        Path("/run/sshd").mkdir(exist_ok=True)
    options = [f"Port={port}", f"IdentityFile={key}", "UserKnownHostsFile=/dev/null"]
    options += ["StrictHostKeyChecking=no", "BatchMode=yes", "LogLevel=ERROR", "IdentitiesOnly=yes"]

    def push(*flags, kit=None):
        if kit:
            (tmp_path / "kit.tar.gz").write_bytes(kit)
        words = [f"{getpass.getuser()}@127.0.0.1", *(f"-o{option}" for option in options), *flags]
        return command("deploy", "push", *words, cwd=tmp_path, stdin=subprocess.DEVNULL)

    with subprocess.Popen([SSHD, "-D", "-f", tmp_path / "sshd_config"]) as sshd:
        eventually((tmp_path / "pid").exists)
        yield push
        sshd.terminate()


def test_install_update_a_failed_start_and_rollback(board, push, make_kit, bundle):
    alone = ["--bundle", bundle, "--allow-simulated"]
    assert "push a whole kit first" in push(*alone).stderr
    done = push(kit=make_kit())
    assert (done.returncode, board.release()) == (0, "1"), done.stderr
    assert "reboot" in done.stdout
    assert "mcp2515" in (board.root / "boot/firmware/config.txt").read_text()
    assert (
        "User=pird"
        in (
            board.root / "etc/systemd/system/multi-user.target.wants/pird-gateway.service"
        ).read_text()
    )

    assert push(*alone).returncode == 0
    assert (board.release(), board.release("previous")) == ("2", "1")
    runtime = [board.root / f"opt/pird/releases/{n}/lib/firmware_py/frames.py" for n in "12"]
    assert runtime[0].samefile(runtime[1])

    (board.root / "broken").touch()
    done = push(*alone)
    assert (done.returncode, board.release(), board.releases()) == (2, "2", ["1", "2"])
    assert "release 2 is running again" in done.stderr
    assert (board.root / "calls").read_text().count("restart pird-gateway") == 4
    (board.root / "broken").unlink()

    assert push("--rollback").returncode == 0
    assert (board.release(), board.release("previous")) == ("1", "2")
    assert not list((board.root / "run/systemd/system").iterdir())


def test_a_kit_for_another_python_is_refused_on_the_board(board, push, make_kit):
    done = push(kit=make_kit(python="3.99"))
    assert (done.returncode, "another --os" in done.stderr) == (2, True)
    assert not (board.root / "calls").exists()


@pytest.mark.parametrize("destination", ["-oProxyCommand=x", "a b@c", "pi@host;x", "$(x)"])
def test_a_destination_stays_text(destination):
    assert "USER@HOST" in the_error(command("deploy", "push", "--rollback", "--", destination))


def test_an_installer_killed_at_any_step_leaves_a_release_that_worked(board, make_kit, tmp_path):
    with tarfile.open(fileobj=io.BytesIO(make_kit())) as archive:
        archive.extractall(tmp_path, filter="data")
    quick = (
        "import board.switch as s; s.STAY_UP_S = 0; from board.__main__ import main; exit(main())"
    )

    def pird(action):
        (board.root / "calls").write_text("")
        words = [sys.executable, "-c", quick, action]
        return subprocess.run(words, cwd=tmp_path / "pird-kit", env=board.environment).returncode

    assert pird("install") == 0
    calls = (board.root / "calls").read_text().splitlines()
    proven = max(n for n, call in enumerate(calls, 1) if call.startswith("show"))
    for step in range(1, len(calls) + 1):
        before = board.release()
        (board.root / "die-at").write_text(str(step))
        assert pird("install") == -9
        assert (board.release() != before) == (step > proven)
        assert (board.root / "opt/pird/current/bundle/manifest.json").exists()
        (board.root / "die-at").unlink()
        assert pird("abandon") == 0  # as the timer would
        assert not list((board.root / "run/systemd/system").glob("*.service"))

    (tmp_path / "pird-kit/bundle/ids.bin").write_bytes(b"")
    assert pird("install") == 2
