import io
import logging
import re
import sys

import pytest

from firmware_py.cli import entry
from firmware_py.host import progress
from firmware_py.logs import load_log
from firmware_py.logs.candump import format_lines
from training.learning.learn import Source, learn_from
from training.learning.options import Options
from training.learning.parallel import run_all
from training.simulator import drive


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def shares():
    found = []
    with progress.reporting_to(found.append):
        yield found


def test_parts_nest(shares):
    with progress.part(0.5, 1):
        for _ in progress.each("ab", [1, 3]):
            progress.report(0.5)
    progress.report(7)
    assert shares == [0.5625, 0.625, 0.8125, 1, 1]


def test_work_between_stages_does_not_count(shares):
    with progress.stages({"first": 1, "second": 3}):
        progress.report(1)
        for name in ("second", "another"):
            with progress.stage(name), progress.part(0, 0.5):
                progress.report(1)
    assert shares == [0.625]


def test_reading_reports_as_it_goes(shares, tmp_path):
    (tmp_path / "a.log").write_bytes(format_lines(drive(0, 60)))
    load_log(tmp_path / "a.log")
    assert (len(set(shares)) > 3, shares[-1]) == (True, 1)


def test_a_job_reports_before_it_ends(shares, monkeypatch):
    monkeypatch.setattr(progress, "LOOK_S", 0.001)

    def job():
        progress.report(0.4)
        while not any(shares):
            pass

    run_all("working", job, [()], heavy=False)
    assert (next(filter(None, shares)), shares[-1]) == (0.4, 1)


def test_learning_goes_forwards_through_its_stages(shares):
    learn_from([Source.of(str(n), drive(n, 8)) for n in range(2)], Options())
    assert shares == sorted(shares)
    assert (len(set(shares)) > 5, 0.9 < shares[-1] <= 1) == (True, True)


def work(stream, monkeypatch, after_s=0):
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(logging.getLogger("training"), "handlers", [entry._StandardError()])
    with progress.shown("working", after_s):
        progress.report(0.25)
        logging.getLogger("training").warning("a word")
    return stream.getvalue()


def test_a_terminal_gets_per_cent_and_time_left_below_other_lines(monkeypatch):
    bar, line, again, *_ = filter(str.strip, work(Terminal(), monkeypatch).split("\r"))
    assert re.fullmatch(r"working  25% \|.*\| .* left", bar)
    assert (line, again[:12]) == ("a word\n", bar[:12])


def test_a_pipe_a_short_job_and_a_base_install_get_none(monkeypatch):
    assert work(io.StringIO(), monkeypatch) == "a word\n"
    assert work(Terminal(), monkeypatch, after_s=1000) == "a word\n"
    monkeypatch.setattr(progress, "find_spec", lambda _: None)
    assert work(Terminal(), monkeypatch) == "a word\n"
