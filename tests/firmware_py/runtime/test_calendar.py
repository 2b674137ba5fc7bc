"""The date, with a clock that is unset, right or wild."""

import datetime
from types import SimpleNamespace

import pytest

from firmware_py.runtime import calendar

DAY_S = 86_400
PUSHED = datetime.datetime(2030, 1, 1, 6, tzinfo=datetime.timezone.utc)
UNSET = -PUSHED.timestamp() / DAY_S


@pytest.fixture
def drive(monkeypatch, tmp_path):
    """Starts a gateway, whose clock says each of these days after the push for ten seconds.
    Returns the day that the gateway takes it to be after each.
    """
    now = SimpleNamespace(running=0.0, day=0.0)
    wall = lambda: PUSHED.timestamp() + now.day * DAY_S + now.running  # noqa: E731
    monkeypatch.setattr(calendar, "time", SimpleNamespace(monotonic=lambda: now.running, time=wall))

    def drive(*days, readings=2):
        now.running, now.day = 0.0, days[0]
        own, found = calendar.Calendar(tmp_path), []
        own.needed = True
        own.not_before(PUSHED.timestamp())
        for now.day in days:
            now.running += 10
            if readings > 1:
                own.look()
            found.append((own.today() - PUSHED.date()).days)
        return found

    return drive


@pytest.mark.parametrize("usual", [UNSET, 0])
def test_one_wild_reading_changes_nothing(drive, usual):
    assert drive(usual, 9000, usual, readings=1) == [0, 0, 0]


@pytest.mark.parametrize("usual", [UNSET, 0])
@pytest.mark.parametrize("steps", [1, 20])
def test_a_wild_clock_counts_only_while_it_lasts(drive, usual, steps):
    assert drive(usual, *[9000] * steps, usual)[-2:] == [9000, 0]
    assert drive(UNSET) == [0]


def test_a_clock_that_is_wild_until_the_power_goes_is_not_remembered_if_brief(drive):
    drive(UNSET, 9000, 9000)
    assert drive(UNSET) == [0]


def test_a_steady_clock_is_remembered_until_a_likely_one_says_otherwise(drive):
    drive(*[9000] * 8)
    assert (drive(UNSET), drive(UNSET), drive(*[40] * 8)[0], drive(UNSET)) == (
        [9000],
        [9000],
        40,
        [40],
    )


def test_many_short_runs_do_not_take_the_date_past_a_right_clock(drive, monkeypatch):
    monkeypatch.setattr(calendar, "AHEAD_S", 30_000.0)
    assert [drive(run * 20 / DAY_S) for run in range(9)] == [[0]] * 9


def test_a_date_beyond_the_calendar_is_no_error(drive):
    assert drive(1e9, 1e9) == [0, 0]


def test_a_released_gateways_date_is_kept_unless_it_was_wild(drive, tmp_path):
    kept = f'{{"seconds": {PUSHED.timestamp() + 9000 * DAY_S}, "told": 0.0}}'
    (tmp_path / calendar.KEPT).write_text(kept)
    assert (drive(UNSET), drive(3)) == ([9000], [3])
