"""The allowance for a workshop ends, whatever the clock and the power do."""

from types import SimpleNamespace

import pytest

from firmware_py.runtime import workshop
from tests.support import command, the_error


@pytest.fixture
def clocks(monkeypatch):
    now = SimpleNamespace(running=100.0, wall=5000.0)
    fake = SimpleNamespace(monotonic=lambda: now.running, time=lambda: now.wall)
    monkeypatch.setattr(workshop, "time", fake)
    return now


def started(state):
    said = []
    allowance = workshop.Workshop(state, lambda reason, _: said.append(reason))
    allowance.look()
    return allowance, said


def test_it_begins_with_the_grant_and_ends_by_itself(tmp_path, clocks):
    allowance, said = started(tmp_path)
    assert (allowance.left_s, said) == (0, [])
    workshop.grant(tmp_path, 2)
    left = []
    for _ in range(14):
        allowance.look()
        left.append(allowance.left_s)
        clocks.running += 10
    assert left == [*range(120, 0, -10), 0, 0]
    assert said == ["workshop_on", "workshop_off"]


def test_restarts_without_a_clock_use_it_up(tmp_path, clocks):
    workshop.grant(tmp_path, 2)
    clocks.wall = 0
    assert [started(tmp_path)[0].left_s for _ in range(6)] == [120, 90, 60, 30, 0, 0]


def test_a_clock_counts_the_time_without_power(tmp_path, clocks):
    workshop.grant(tmp_path, 2)
    clocks.wall += 121
    assert started(tmp_path)[0].left_s == 0


def test_it_is_not_honoured_if_its_use_cannot_be_written_down(tmp_path, clocks):
    workshop.grant(tmp_path, 2)
    (tmp_path / workshop.USED).mkdir()
    allowance, said = started(tmp_path)
    allowance.look()
    assert (allowance.left_s, said) == (0, ["workshop_off"])


@pytest.mark.parametrize("text", ["", "[]", '{"grant": 1}', '{"grant":1,"seconds":NaN,"since":0}'])
def test_a_damaged_grant_allows_nothing(tmp_path, text):
    (tmp_path / workshop.GRANT).write_text(text)
    assert started(tmp_path)[0].left_s == 0


def test_the_command_grants_and_ends_it(tmp_path):
    assert "give the --state" in the_error(command("firmware_py", "workshop", 5))
    assert "5 minutes" in command("firmware_py", "workshop", 5, "--state", tmp_path).stdout
    assert 200 < started(tmp_path)[0].left_s <= 300
    command("firmware_py", "workshop", 0, "--state", tmp_path)
    assert started(tmp_path)[0].left_s == 0
