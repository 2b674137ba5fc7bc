"""The allowance for a workshop ends, whatever the clock and the power do."""

from types import SimpleNamespace

import pytest

from firmware_py.runtime import workshop
from tests.damage import flipped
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


@pytest.mark.parametrize("while_running", [False, True])
def test_one_that_the_clock_has_ended_stays_ended_when_the_clock_is_behind(
    tmp_path, clocks, while_running
):
    workshop.grant(tmp_path, 60)
    allowance = started(tmp_path)[0]
    clocks.wall += 3601
    allowance = allowance if while_running else started(tmp_path)[0]
    allowance.look()
    clocks.wall = 0
    allowance.look()
    assert (allowance.left_s, started(tmp_path)[0].left_s) == (0, 0)


def test_one_that_ends_on_a_full_disk_stays_ended(tmp_path, clocks, monkeypatch):
    def full(*_, **__):
        raise OSError("no space left")

    workshop.grant(tmp_path, 60)
    allowance = started(tmp_path)[0]
    clocks.wall += 3601
    with monkeypatch.context() as patch:
        patch.setattr(workshop, "write_state", full)
        allowance.look()
    clocks.wall = 0
    assert started(tmp_path)[0].left_s == 0


def test_time_that_the_clock_has_counted_stays_used(tmp_path, clocks):
    workshop.grant(tmp_path, 60)
    clocks.wall += 3000
    assert started(tmp_path)[0].left_s == 600
    clocks.wall = 0
    assert started(tmp_path)[0].left_s == 600 - workshop.LEASE_S


@pytest.mark.parametrize("name", [workshop.GRANT, workshop.USED])
def test_no_bit_brings_an_ended_one_back_or_blocks_the_next(tmp_path, clocks, name):
    workshop.grant(tmp_path, 2)
    clocks.wall += 121
    started(tmp_path)
    clocks.wall, sound = 0, (tmp_path / name).read_bytes()
    for place in range(len(sound)):
        (tmp_path / name).write_bytes(flipped(sound, place, place % 8))
        assert started(tmp_path)[0].left_s == 0
    allowance, said = started((tmp_path / name).write_bytes(bytes(len(sound))) and tmp_path)
    workshop.grant(tmp_path, 2)
    allowance.look()
    assert (allowance.left_s, said) == (120, ["state_damaged", "workshop_on"])


def test_a_released_gateways_files_are_honoured(tmp_path, clocks):
    (tmp_path / workshop.GRANT).write_text('{"grant": "0a", "seconds": 120.0, "since": 5000.0}')
    (tmp_path / workshop.USED).write_text('{"grant": "0a", "seconds": 30.0}')
    assert started(tmp_path)[0].left_s == 90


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
