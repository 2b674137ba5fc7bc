"""Pushes to a board whose sudo wants a password. The guest's tests have the real sudo."""

import gzip
import io
import json
import subprocess
import tarfile

import pytest

from deploy.packaging import kit
from firmware_py.runtime.state_files import read_state
from tests.deploy.scratch_board import files_of, repacked
from tests.servers import program
from tests.support import command, the_error


def update(board, content, header=b"install {}\n"):
    """As the allowed user could call it, with anything."""
    pird = board.path("current/pird")
    done = board.sh(pird, "update", input=header + gzip.decompress(content), text=False)
    return done.returncode, (done.stdout + done.stderr).decode()


def test_a_fleet_is_told_the_remedy_and_after_it_needs_no_password(
    board, over_ssh, make_kit, bundle
):
    board.install(make_kit())
    (board.root / "password").write_text("a 'secret'")
    flags, fleet = ["--bundle", bundle, "--allow-simulated"], {"more": ["second"]}
    done = over_ssh("push", *flags, "--jobs", 1, **fleet)
    assert "push once with `--ask-password --updates-by USER`" in done.stdout
    allow = ["--updates-by", "pi", "--ask-password", "--jobs", 1]
    assert "sudo: a password" in over_ssh("push", *allow, typed="wrong\n", **fleet).stdout
    done = over_ssh("push", *allow, typed="a 'secret'\n", **fleet)
    assert (done.returncode, board.release()) == (0, "3"), done.stderr
    assert "secret" not in done.stdout + done.stderr + "".join(board.calls())
    subprocess.run([program("visudo"), "-cqf", board.root / "etc/sudoers.d/pird"], check=True)

    (board.root / "var/lib/pird/date.json").unlink()
    done = over_ssh("push", *flags, "--jobs", 1, **fleet)
    assert (done.returncode, board.release(), "keeps its own" in done.stderr) == (0, "5", False)
    assert read_state(board.root / "var/lib/pird/date.json")["seconds"] > 1.7e9
    assert (over_ssh("push", "--rollback").returncode, board.release()) == (0, "4")
    assert "add --ask-password" in over_ssh("push", "--rollback", "--allow-weakening").stderr


def test_root_runs_nothing_that_came_in_the_kit(board, make_kit, bundle):
    board.install(make_kit())
    (board.root / "self-test").touch()
    before = {p.name: p.read_bytes() for p in board.path("current/board").iterdir()}
    names = ["board/__main__.py", "board/pird-gateway.service", "board/extra.py", "pird", "json.py"]
    names += ["updater", "bundle/../../escaped", "bundle/more.whl", "/tmp/escaped"]
    status, said = update(board, repacked(make_kit(), dict.fromkeys(names, b"root")))
    assert (status, board.release(), "keeps its own installer" in said) == (0, "2", True), said
    assert {p.name: p.read_bytes() for p in board.path("current/board").iterdir()} == before
    assert not [p for p in board.root.parent.rglob("*") if p.is_file() and p.stat().st_size == 4]
    assert not (board.root / "etc/sudoers.d/pird").exists()
    assert list(board.path("current/lib/firmware_py/engine/__pycache__").glob("pipeline*"))

    def unprivileged():
        return [
            call.split("firmware_py ")[1].split()[0]
            for call in board.calls()
            if "--reuid=pird" in call
        ]

    assert unprivileged() == ["doctor"]
    assert (board.pird("workshop", "5").returncode, unprivileged()) == (0, ["workshop"])
    (board.root / "self-test").unlink()
    board.install(kit.bundle_kit(kit.bundle_part(bundle, True, None)))  # the wheels stay
    assert unprivileged() == ["doctor"]
    board.install(make_kit())
    assert unprivileged() == []
    assert (board.pird("workshop", "5").returncode, unprivileged()) == (0, ["workshop"])
    board.path("previous/board/unattended.py").unlink()
    assert "older installer" in update(board, make_kit(), b"rollback {}\n")[1]


def test_the_doctor_pauses_the_service_for_a_serial_adapter(board, make_kit):
    serial = make_kit(hat="usb-slcan", iface="/dev/null")
    board.install(serial)
    update(board, serial)
    board.pird("doctor")
    assert [call.split()[1] for call in board.calls()[1:]] == ["stop", "--reuid=pird", "start"]


def test_it_takes_no_link(board, make_kit):
    board.install(make_kit())
    plain = io.BytesIO()
    with tarfile.open(fileobj=plain, mode="w") as archive:
        link = tarfile.TarInfo("pird-kit/kit.json")
        link.type, link.linkname = tarfile.SYMTYPE, str(board.unpack(make_kit()) / "kit.json")
        archive.addfile(link)
    assert (update(board, gzip.compress(plain.getvalue()))[0], board.release()) == (2, "1")


def test_other_hardware_a_weakening_and_a_broken_kit_are_refused(board, make_kit):
    board.install(usual := make_kit())
    target = json.loads(files_of(usual)["target.json"]) | {"modules": ["any"]}
    settings = files_of(usual)["gateway.toml"].replace(b'bundle = "bundle"', b'record = "/x"')
    for content, words in (
        (repacked(usual, {"target.json": json.dumps(target).encode()}), "(modules); push with"),
        (make_kit(bench=True), "(bench); push with --ask-password"),
        (repacked(usual, {"bundle/ids.bin": b""}, listed=False), "damaged"),
        (repacked(usual, {"wheels/x.whl": b"x"}), "no wheel"),
        (gzip.compress(gzip.decompress(usual)[:9000]), "no whole kit"),
        (repacked(usual, {"gateway.toml": settings, **no_bundle(usual)}), "drop the bundle"),
    ):
        status, said = update(board, content)
        assert (status, words in said, board.releases()) == (2, True, ["1"]), said


def no_bundle(content):
    return {name: None for name in files_of(content) if name.startswith("bundle/")}


@pytest.mark.parametrize("name", ["ALL", "pi ALL=(ALL) ALL", "pi\n", "%sudo", "pird"])
def test_a_users_name_stays_a_name(name):
    assert "logs in as" in the_error(command("deploy", "push", "pi@board", "--updates-by", name))
