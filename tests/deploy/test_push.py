"""`push` and the real installer, through an sshd of our own on loopback, into a scratch root."""

import subprocess

import pytest

from deploy.remote import Remote
from firmware_py.errors import PirdError
from firmware_py.host import progress
from tests.deploy.scratch_board import as_old
from tests.support import command, the_error


@pytest.fixture
def push(over_ssh, tmp_path):
    def push(*flags, kit=None):
        if kit:
            (tmp_path / "kit.tar.gz").write_bytes(kit)
        return over_ssh("push", *flags)

    return push


@pytest.mark.slow
def test_install_update_a_failed_start_and_rollback(board, push, make_kit, bundle):
    alone = ["--bundle", bundle, "--allow-simulated"]
    (board.root / "self-test").touch()
    said = push(*alone).stderr
    assert "push a whole kit first" in said
    assert said.endswith("no release is installed\n")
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

    assert "Changes from release 1:\n  none" in push(*alone).stdout
    (board.root / "self-test").unlink()
    assert (board.release(), board.release("previous")) == ("2", "1")

    (board.root / "broken").touch()
    done = push(*alone)
    assert (done.returncode, board.release(), board.releases()) == (2, "2", ["1", "2"])
    assert "release 2 is running again" in done.stderr
    assert done.stderr.endswith("; release 2 is running\n")
    assert (board.root / "calls").read_text().count("restart pird-gateway") == 4
    (board.root / "broken").unlink()

    assert push("--rollback").returncode == 0
    assert (board.release(), board.release("previous")) == ("1", "2")
    assert not list((board.root / "run/systemd/system").iterdir())


def test_a_kit_for_another_python_is_refused_on_the_board(board, push, make_kit):
    done = push(kit=make_kit(python="3.99"))
    assert (done.returncode, "another --os" in done.stderr) == (2, True)
    assert board.calls() == ["systemctl is-active pird-gateway.service"]


@pytest.mark.slow
def test_an_old_kit_and_an_old_board_are_checked_for_a_weakening_too(board, push, make_kit):
    board.install(make_kit())
    board.make_old(1)
    done = push(kit=as_old(make_kit(bench=True)))
    assert (done.returncode, board.release()) == (2, "1")
    assert "add --allow-weakening" in done.stderr
    assert "mode: listen-only -> acknowledging" in push("--allow-weakening").stdout
    board.install(make_kit())
    board.make_old(3)
    assert (push("--rollback").returncode, board.release()) == (2, "3")
    assert (push("--rollback", "--allow-weakening").returncode, board.release()) == (0, "2")


@pytest.mark.slow
def test_a_failure_during_or_after_the_switch_says_what_runs(board, push, make_kit):
    board.install(make_kit())
    (board.boot / "cmdline.txt").unlink()  # it is edited once the release is current
    (board.root / "state").write_text("failed\n")
    said = push(kit=make_kit()).stderr
    assert said.endswith("release 2 is installed, but its service is failed\n")
    board.install(make_kit())
    step = board.calls().index("systemctl restart pird-gateway.service") + 1
    (board.root / "calls").write_text("")
    (board.root / "die-at").write_text(str(step))
    assert "release 4 is still on trial" in push().stderr


def test_a_connection_that_drops_says_that_it_cannot_tell(monkeypatch, tmp_path):
    answers = iter([(0, b"/var/tmp/pird-1\n"), (255, None), (255, b"")])
    monkeypatch.setattr(
        subprocess, "run", lambda words, **_: subprocess.CompletedProcess(words, *next(answers))
    )
    with pytest.raises(PirdError, match=r"ssh to .* cannot tell which release is running"):
        Remote("pi@board", [], tmp_path).roll_back()


@pytest.mark.parametrize("destination", ["-oProxyCommand=x", "a b@c", "pi@host;x", "$(x)"])
def test_a_destination_stays_text(destination):
    assert "USER@HOST" in the_error(command("deploy", "push", "--rollback", "--", destination))


def test_sending_and_fetching_report_their_bytes(board, make_kit, tmp_path, monkeypatch):
    """This `ssh` runs its command here."""
    (board.bin / "ssh").write_text('#!/bin/sh\nfor last; do :; done\nexec sh -c "$last"\n')
    (board.bin / "ssh").chmod(0o755)
    for name, value in board.environment.items():
        monkeypatch.setenv(name, value)
    (board.root / "var/lib/pird").mkdir(parents=True)
    gateway = Remote("gateway", [], tmp_path, lambda _: None)
    for transfer in (gateway.install, make_kit()), (gateway.fetch_evidence, tmp_path / "archive"):
        shares = []
        with progress.reporting_to(shares.append):
            transfer[0](transfer[1])
        assert shares[-1] == pytest.approx(1, abs=0.05)
