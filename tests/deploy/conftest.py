import dataclasses
import functools
import getpass
import os
import platform
import shutil
import socket
import subprocess
from pathlib import Path

import pytest

from deploy.packaging import kit
from deploy.packaging.hardware import BOARDS, HATS
from tests.deploy.scratch_board import Board
from tests.support import command, eventually, make_key


@pytest.fixture(scope="session")
def make_kit(bundle):
    """A kit without wheels, for this very machine and Python."""

    @functools.cache
    def make(board="pi4", hat="pican2", folder=bundle, **changes):
        here = dataclasses.replace(BOARDS[board], machine=platform.machine())
        python = ".".join(platform.python_version_tuple()[:2])
        target = kit.Target(
            here, HATS[hat], here.systems[0], python, "can0", 500_000, here.serial, 115_200
        )
        return kit.whole_kit(
            dataclasses.replace(target, **changes), kit.bundle_part(folder, True, None), {}
        )

    return make


@pytest.fixture
def board(tmp_path):
    return Board(tmp_path)


@pytest.fixture(scope="session")
def keys(tmp_path_factory):
    """Files of public keys: one, another, and both."""
    folder = tmp_path_factory.mktemp("keys")
    one, another = (make_key(folder / name)[1] for name in ("one", "another"))
    (folder / "both.pub").write_text(one.read_text() + another.read_text())
    return {"one": one, "another": another, "both": folder / "both.pub", None: None}


SSHD = shutil.which("sshd", path=f"{os.defpath}:/usr/sbin")


@pytest.fixture
def over_ssh(board, tmp_path):
    """Runs a command of `deploy` against the board, through an sshd of our own on loopback."""
    if not SSHD:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no sshd; install openssh-server")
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
    options = [
        "HostName=127.0.0.1",
        f"Port={port}",
        f"IdentityFile={key}",
        "UserKnownHostsFile=/dev/null",
    ]
    options += ["StrictHostKeyChecking=no", "BatchMode=yes", "LogLevel=ERROR", "IdentitiesOnly=yes"]

    def run(action, *flags, host="127.0.0.1", more=(), typed=""):
        words = [
            f"{getpass.getuser()}@{host}",
            *more,
            *(f"-o{option}" for option in options),
            *flags,
        ]
        return command("deploy", action, *words, cwd=tmp_path, input=typed)

    with subprocess.Popen([SSHD, "-D", "-f", tmp_path / "sshd_config"]) as sshd:
        eventually((tmp_path / "pid").exists)
        yield run
        sshd.terminate()
