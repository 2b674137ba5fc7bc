"""Follows the commands of docs/tuning.md on the Leaf, which gets a trailer module."""

import re
import shlex
import shutil

import numpy as np
import pytest

from firmware_py.frames import US
from firmware_py.logs import load_log
from firmware_py.logs.candump import format_lines
from hil.rig.processes import python
from tests.live import Process, Udp, play
from tests.support import DATA, ROOT, alerts, command, needs_data, pird
from tests.traffic import added

LEAF = DATA / "vehicles/nissan_leaf_gen1"
TRAILER = 0x3A7


def with_trailer(name, from_s):
    frames = load_log(LEAF / f"leaf_on_{name}.log.gz")
    first_s, last_s = frames.t_us[[0, -1]] / US
    return added(frames, np.arange(first_s + from_s, last_s - 5, 0.05), TRAILER)


def run_gateway(bundle, state, frames):
    bus = Udp()
    keep = ["--journal", state / "journal", "--captures", state / "captures"]
    gateway = Process(python("hil.rig.standin", "--bundle", bundle, "--port", bus.port, *keep))
    try:
        play(bus, gateway.ready() and frames)
        return gateway.stop()
    finally:
        gateway.popen.kill()


@needs_data
@pytest.mark.slow
def test_from_an_alert_to_a_quiet_gateway(board, over_ssh, make_kit, tmp_path):
    for folder, names in (("drives", "longRcreep_off Dx3 rev_off"), ("other-drives", "D_off")):
        (tmp_path / folder).mkdir()
        for name in names.split():
            shutil.copy(LEAF / f"leaf_on_{name}.log.gz", tmp_path / folder)
    assert command("export", "--benign", "drives", cwd=tmp_path).returncode == 0
    (tmp_path / "new.log").write_bytes(format_lines(with_trailer("wotind_off", 5), "can0"))
    board.install(make_kit(folder=tmp_path / "bundle", journal=True))
    frames = with_trailer("longDcreep_off", 19)
    frames = frames[np.abs(frames.t_us - frames.t_us[0] - 20 * US) < 4.5 * US]
    events = run_gateway(tmp_path / "bundle", board.root / "var/lib/pird", frames)
    assert alerts(events) == [("0x3A7", "rogue")]

    said = {}
    for line in re.findall(r"^    pird (.*)", (ROOT / "docs/tuning.md").read_text(), re.M):
        words = shlex.split(line, comments=True)
        if words[0] in ("push", "pull"):
            done = over_ssh(words[0], *words[2:], host="gateway")
        else:
            done = pird(*words, cwd=tmp_path)
        assert done.returncode == 0, (line, done.stdout, done.stderr)
        said[shlex.join(words)] = done.stdout
        if "--report" in words:
            offered = (tmp_path / "report.suppress.toml").read_text()
            (tmp_path / "quiet.toml").write_text(offered.replace('why = ""', 'why = "a trailer"'))

    def output(part):
        return next(text for line, text in said.items() if part in line)

    assert "ALERT   #1 0x3A7 rogue" in output("monitor")
    assert re.search(r"rogue +0x3A7 +1 ", output("--report"))
    assert "1 came again" in output("--report")
    for change in ("--suppress quiet.toml --max", "--baseline"):
        assert "0 came again, 1 are quiet after the change" in output(change)
    assert "Training never saw it" in output("--explain")
    assert "0x3A7: a new ID" in output("inspect bundle bundle2")
    assert "0x3A7: a new ID; gained forest, rate" in output("--update")
    assert re.search(r"inject +\d+ +\d+ +([6-9]\d|100)%", output("--simulate"))
    on_board = ["--bundle", board.path("current/bundle"), "--fail-on-alert"]
    scanned = command("firmware_py", "scan", *on_board, "evidence/gateway", "new.log", cwd=tmp_path)
    assert scanned.returncode == 0
