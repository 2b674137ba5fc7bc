"""The outbox on a card that damages it: what is sound goes out, and the rest is counted."""

import gzip
import json
import random
import sqlite3
from contextlib import closing

import pytest

from firmware_py.sinks import outbox as module
from firmware_py.sinks.outbox import PAGE_BYTES, Outbox
from tests.damage import SECTOR, flipped, zeroed
from tests.support import ROOT

RELEASED = gzip.decompress((ROOT / "tests/fixtures/outbox-v1.sqlite.gz").read_bytes())
QUOTA = 10**7


def message(number):
    """One in twenty is longer than a page."""
    text = "x" * (5000 if number % 20 == 7 else 150 + number)
    return "pird/car/alert", json.dumps({"seq": number, "evidence": text}).encode()


WAITING = [message(number) for number in range(20, 60)]


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    """A file with `WAITING` in it, and twenty that were delivered."""
    path = tmp_path_factory.mktemp("sound") / "outbox.sqlite"
    outbox = Outbox(path, QUOTA)
    for number in range(60):
        outbox.add(number % 4, *message(number))
    outbox.remove([stored.number for stored in outbox.oldest(0, 20)])
    return path.read_bytes()


def opened(folder, content):
    (folder / "outbox.sqlite").write_bytes(content)
    return Outbox(folder / "outbox.sqlite", QUOTA)


def contents(outbox):
    return [stored[1:] for stored in outbox.oldest(0, 999)]


def damaged_copies(sound):
    choose = random.Random(0)
    yield from (zeroed(sound, start) for start in range(0, len(sound), SECTOR))
    # Where a bit does most harm: the file's header, the schema, and the start of each page.
    places = [*choose.sample(range(100), 40), *choose.sample(range(3700, PAGE_BYTES), 30)]
    places += [page + choose.randrange(24) for page in [*range(0, len(sound), PAGE_BYTES)] * 4]
    places += choose.sample(range(len(sound)), 60)
    yield from (flipped(sound, place, choose.randrange(8)) for place in places)


def test_any_sector_or_bit_costs_only_the_records_in_it_and_those_are_counted(sound, tmp_path):
    losses = []
    for content in damaged_copies(sound):
        outbox = opened(tmp_path, content)
        outbox.add(0, *message(99))
        *found, newest = contents(outbox)
        assert newest == message(99)
        missing = set(WAITING) - set(found)
        assert set(found) <= set(map(message, range(60)))
        assert len(found) == len(set(found))
        assert len(missing) == sum(repair.lost for repair in outbox.repairs)
        losses.append(len(missing))
    assert set(losses) == {0, 1, 2, 3}  # a sector touches three records at most


def test_a_bad_topic_is_put_aside_and_the_rest_keep_their_order(sound, tmp_path):
    place = sound.index(b"".join([b"pird/car/alert", message(25)[1]]))
    outbox = opened(tmp_path, content := flipped(sound, place, 7))
    assert contents(outbox) == [own for own in WAITING if own != message(25)]
    assert [tuple(repair) for repair in outbox.repairs] == [
        (1, "39 waiting record(s) were salvaged, and 1 lost; see outbox.damaged")
    ]
    assert (tmp_path / "outbox.damaged").read_bytes() == content


def test_a_digit_that_changes_while_the_gateway_runs_is_never_published(sound, tmp_path):
    outbox = opened(tmp_path, sound)
    in_flight = outbox.oldest(0, 2)
    content = sound.replace(b'"seq": 31', b'"seq": 33')
    (tmp_path / "outbox.sqlite").write_bytes(flipped(content, 27, 0))  # which empties the cache
    later = outbox.oldest(in_flight[-1].number, 999)
    assert {stored[1:] for stored in later} == set(WAITING) - {message(31)}
    outbox.remove([stored.number for stored in in_flight])
    assert (len(contents(outbox)), outbox.repairs[0].lost) == (39, 1)


@pytest.mark.parametrize("restart", [False, True])
def test_a_salvage_that_the_disk_or_the_power_cuts_short_is_done_later(
    sound, tmp_path, monkeypatch, restart
):
    def half(self, rows=module.Salvage.rows):
        yield next(rows(self))
        raise sqlite3.OperationalError("database or disk is full")

    with monkeypatch.context() as patch:
        patch.setattr(module.Salvage, "rows", half)
        outbox = opened(tmp_path, zeroed(sound, PAGE_BYTES * 2))
        outbox.add(0, *message(99))
    assert (contents(outbox), "wait in" in outbox.repairs[0].detail) == ([message(99)], True)
    assert outbox.is_behind
    outbox = Outbox(tmp_path / "outbox.sqlite", QUOTA) if restart else outbox.catch_up() or outbox
    assert (set(contents(outbox)), outbox.is_behind) == ({message(99), *WAITING}, False)
    assert not Outbox(tmp_path / "outbox.sqlite", QUOTA).repairs


def test_a_file_that_has_been_emptied_is_told_of(tmp_path):
    assert ["was empty" in repair.detail for repair in opened(tmp_path, b"").repairs] == [True]


def test_a_released_outbox_opens_whole(tmp_path):
    outbox = opened(tmp_path, RELEASED)
    with closing(sqlite3.connect(tmp_path / "outbox.sqlite")) as db:
        rows = db.execute("SELECT topic, payload FROM outbox").fetchall()
    assert (contents(outbox), len(rows), list(outbox.repairs)) == (rows, 30, [])


@pytest.mark.parametrize(
    ("old", "new"),
    [(b"1/alert", b"1/\xe1lert"), (b"1/alert", b"1/clert"), (b'"seq":3,', b'"seq":7,')],
)
def test_a_released_row_is_checked_against_itself(tmp_path, old, new):
    outbox = opened(tmp_path, new.join(RELEASED.rsplit(old, 1)))
    assert (len(contents(outbox)), outbox.repairs[0].lost) == (29, 1)


def test_after_a_rollback_the_released_statements_find_json(sound, tmp_path):
    opened(tmp_path, sound)
    with closing(sqlite3.connect(tmp_path / "outbox.sqlite")) as db, db:
        db.execute("INSERT INTO outbox VALUES (NULL, ?, ?, ?)", (0, *message(60)))
        rows = db.execute("SELECT payload FROM outbox ORDER BY number").fetchall()
    assert [json.loads(payload)["seq"] for (payload,) in rows] == list(range(20, 61))
    assert contents(Outbox(tmp_path / "outbox.sqlite", QUOTA)) == [*WAITING, message(60)]
