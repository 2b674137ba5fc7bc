"""Attacks that a data set marks in a column: evaluate scores them, and training leaves them out."""

import numpy as np
import pytest

from firmware_py.errors import LogError
from firmware_py.frames import US, FrameBatch
from firmware_py.logs import source
from firmware_py.logs.candump import format_lines
from tests.support import command
from training.data.marks import Unmarked
from training.learning.reading import log_sources, read_sources
from training.simulator import attack, drive

FRAMES = attack(drive(2, 30), "inject", 13)[0]
MARKED = ~np.isin(FRAMES.t_us, drive(2, 30).t_us)


def write(path, marked):
    lines = format_lines(FRAMES).splitlines()
    path.write_bytes(b"".join(b"%b %d\n" % pair for pair in zip(lines, marked, strict=True)))
    return path


@pytest.mark.parametrize("block_bytes", [1 << 13, 1 << 22])
def test_the_stretch_goes_with_five_seconds_after_it(tmp_path, monkeypatch, block_bytes):
    monkeypatch.setattr(source, "BLOCK_BYTES", block_bytes)
    kept = FrameBatch.concatenate(Unmarked(write(tmp_path / "a.log", MARKED), None)())
    first_us, last_us = FRAMES.t_us[MARKED][[0, -1]]
    apart = (FRAMES.t_us < first_us) | (FRAMES.t_us > last_us + 5 * US)
    assert 0 < len(kept) < len(FRAMES)
    assert np.array_equal(kept.t_us, FRAMES.t_us[apart])


def test_training_says_what_it_left_out_unless_the_user_vouches(tmp_path, caplog):
    some, every = write(tmp_path / "a.log", MARKED), write(tmp_path / "b.log", MARKED | True)
    ((capture,), _) = read_sources(log_sources([some, every], None, []), tmp_path)
    assert (capture.frames < len(FRAMES) - MARKED.sum(), capture.wakings_us) == (True, [])
    assert f"a.log marks {MARKED.sum():,} frames as attacks; those and the 5 s" in caplog.text
    assert "too little lies apart" in caplog.text
    assert read_sources(log_sources([], None, [some]), tmp_path)[0][0].frames == len(FRAMES)
    with pytest.raises(LogError, match="attacks throughout"):
        read_sources(log_sources([every], None, []), tmp_path)


def test_evaluate_takes_the_alert_for_the_marked_attack(bundle, tmp_path):
    flags = ["--bundle", bundle, "--max-false-alerts", 0, "--min-found", 1]
    done = command("training", "evaluate", write(tmp_path / "a.log", MARKED), *flags)
    assert (done.returncode, "injection" in done.stdout) == (0, True), done.stdout
