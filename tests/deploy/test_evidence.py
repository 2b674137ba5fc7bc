"""`pull`, and the suppression file on a board."""

import getpass
import io
import json
import subprocess
import tarfile

import pytest

from deploy import remote
from deploy.evidence import listing, unpack
from deploy.packaging import kit
from firmware_py.bundle.signature import sign, sign_file
from firmware_py.config.settings import read_file
from firmware_py.errors import PirdError
from tests.support import command, make_key, the_error

ENTRY = '[[suppress]]\ncan_id = "0x123"\nwhy = "a trailer"\nuntil = 2999-01-01\n'
EVENTS = "journal/events-000001.jsonl"


def archive(path, files):
    with tarfile.open(path, "w:gz") as packed:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            packed.addfile(member, io.BytesIO(content))
        link = tarfile.TarInfo("captures/frames-000009.log")
        link.type, link.linkname = tarfile.SYMTYPE, "/etc/passwd"
        packed.addfile(link)
    return path


def test_a_second_pull_loses_nothing_and_a_board_chooses_no_path(tmp_path):
    out = tmp_path / "out"
    for content in (b"a\n", b"a\nb\n", b"a\n", b"x\n", b"x\ny\n"):
        unpack(
            archive(tmp_path / "t", {EVENTS: content, "../evil": b"1", "journal/x.sh": b"1"}), out
        )
    assert sorted(p.read_bytes() for p in out.rglob("*") if p.is_file()) == [b"a\nb\n", b"x\ny\n"]
    assert (out / EVENTS).read_bytes() == b"a\nb\n"
    assert not (tmp_path / "evil").exists()
    (tmp_path / "t").write_bytes((tmp_path / "t").read_bytes()[:40])
    with pytest.raises(PirdError, match="pull again"):
        unpack(tmp_path / "t", out)


def test_pull_fetches_the_evidence_and_tells_the_board_the_date(board, over_ssh, tmp_path):
    assert "no gateway is installed" in over_ssh("pull").stderr
    state = board.root / "var/lib/pird"
    (state / "journal").mkdir(parents=True)
    assert "has kept nothing" in over_ssh("pull").stdout
    (state / EVENTS).write_text("one\n")
    assert "1 journal file(s) and 0 capture(s)" in over_ssh("pull", host="car").stdout
    assert (tmp_path / "evidence/car" / EVENTS).read_text() == "one\n"
    assert (state / EVENTS).exists()
    assert json.loads((state / "date.json").read_text())["seconds"] > 1.7e9


@pytest.mark.slow
def test_a_suppression_file_is_pushed_alone_and_outlives_the_bundle(
    board, over_ssh, make_kit, bundle, tmp_path
):
    board.install(make_kit())
    (tmp_path / "quiet.toml").write_text(ENTRY)
    assert "suppression file: none -> " in over_ssh("push", "--suppress", "quiet.toml").stdout
    assert "suppress" not in read_file(board.path("previous/gateway.toml"))
    assert over_ssh("push", "--bundle", bundle, "--allow-simulated").returncode == 0
    path = read_file(board.path("current/gateway.toml"))["suppress"]
    assert (board.release(), path.read_text(), path.stat().st_mtime % 86_400) == ("3", ENTRY, 0)
    (tmp_path / "quiet.toml").write_text(ENTRY.replace("why", "who"))
    assert "line 3" in the_error(over_ssh("push", "--suppress", "quiet.toml"))


def test_where_bundles_must_be_signed_so_must_the_file(bundle_copy, tmp_path):
    (key, public), path = make_key(tmp_path / "key"), tmp_path / "quiet.toml"
    path.write_text(ENTRY)
    sign(bundle_copy, key)
    flags = ["--bundle", bundle_copy, "--trusted-key", public, "--suppress", path]
    assert "quiet.toml is not signed" in the_error(command("firmware_py", "run", *flags))
    assert command("deploy", "sign", "--suppress", path, "--key", key).returncode == 0
    assert "suppress.toml.sig" in kit.suppress_part(path, public)
    path.write_text(ENTRY.replace("123", "124"))
    with pytest.raises(PirdError, match="altered"):
        kit.suppress_part(path, public)
    sign_file(path, make_key(tmp_path / "other")[0])
    with pytest.raises(PirdError, match="another key"):
        kit.suppress_part(path, public)


def test_a_second_pull_fetches_only_what_is_new(board, over_ssh, tmp_path):
    state, clip = board.root / "var/lib/pird", "captures/frames-000001-0123abcd-1.log"
    for name, text in {EVENTS: "one\n", clip: "frames\n", "journal/status.json": "{}"}.items():
        (state / name).parent.mkdir(parents=True, exist_ok=True)
        (state / name).write_text(text)

    def sent():
        """What the board packs, asked as `pull` asks it."""
        (tmp_path / "have").write_bytes(listing(tmp_path / "out"))
        pack = ["sh", "-c", f"{remote._PACK['evidence']} -f - -T -", "-", tmp_path]
        packed = subprocess.run(pack, cwd=state, capture_output=True, check=True).stdout
        return sorted(tarfile.open(fileobj=io.BytesIO(packed)).getnames())

    assert sent() == [clip, EVENTS, "journal/status.json"]
    assert "2 are new or longer" in over_ssh("pull", "--out", "out").stdout
    assert sent() == []
    (state / EVENTS).write_text("two\n")  # as on a card that was written anew
    assert sent() == [EVENTS]
    assert "has 2 journal file(s) and 1 capture(s)" in over_ssh("pull", "--out", "out").stdout
    (tmp_path / "out" / clip).unlink()
    assert sent() == [clip]


def test_pull_takes_many_boards_and_one_failure_stops_no_other(board, over_ssh, tmp_path):
    (board.root / "var/lib/pird/journal").mkdir(parents=True)
    (board.root / "var/lib/pird" / EVENTS).write_text("one\n")
    others = ["nobody-here@second", f"{getpass.getuser()}@third"]
    done = over_ssh("pull", "--jobs", 1, host="first", more=others)
    assert [line.split()[1] for line in done.stdout.splitlines()[1:4]] == ["done", "FAILED", "done"]
    assert "1 of 3 boards are not done" in the_error(done)
    assert sorted(p.parts[-3] for p in tmp_path.glob(f"evidence/*/{EVENTS}")) == ["first", "third"]
    assert "would share" in the_error(command("deploy", "pull", "a@van", "b@van"))
