"""Messages that a broker has not acknowledged yet, on disk within a quota."""

from __future__ import annotations

import contextlib
import os
import sqlite3
import threading
from collections import deque
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple, TypeVar

from firmware_py.sinks.outbox_row import Stored as Stored
from firmware_py.sinks.outbox_row import checked, sealed
from firmware_py.sinks.salvage import PAGE_BYTES as PAGE_BYTES
from firmware_py.sinks.salvage import SQLITE_ERRORS, Salvage

T = TypeVar("T")

# What SQLite says of the disk. Any other complaint about our own fixed statements is damage.
DISK_FAULTS = ("disk is full", "disk I/O error", "is locked", "unable to open")
MOVED_AT_ONCE = 64
COLUMNS = "number, CAST(topic AS BLOB), CAST(payload AS BLOB)"
SCHEMA = f"""PRAGMA page_size = {PAGE_BYTES}; BEGIN;
    CREATE TABLE IF NOT EXISTS outbox
        (number INTEGER PRIMARY KEY AUTOINCREMENT, urgency, topic, payload);
    CREATE INDEX IF NOT EXISTS by_urgency ON outbox (urgency DESC, number);
    PRAGMA user_version = 1; COMMIT;"""


class Repair(NamedTuple):
    lost: int
    detail: str


class Outbox:
    """A message is on the disk when `add` returns. For any thread. Failures are OSErrors.

    At any sign of damage the file is put aside, and its sound messages go into a new one.
    """

    def __init__(self, path: Path | None, quota_bytes: int) -> None:
        """Without a path it is in memory. A file is read through, which may take seconds."""
        self.repairs: deque[Repair] = deque()  # for the owner to take and tell of
        self.is_behind = False  # a salvage waits for room
        self._lock, self._path = threading.Lock(), path
        self._most_pages = max(quota_bytes // PAGE_BYTES, 16)
        self._highest = 0  # numbers rise for as long as this object lives, whatever the file says
        self._db: sqlite3.Connection | None = None
        self._run(lambda db: None)

    def add(self, urgency: int, topic: str, payload: bytes) -> int:
        """Returns how many had to go for it: the least urgent, and of those the oldest."""
        return self._add([(urgency, topic, sealed(topic, payload))])

    def oldest(self, after: int, count: int) -> list[Stored]:
        query = f"SELECT {COLUMNS} FROM outbox WHERE number > ? ORDER BY number LIMIT ?"
        return self._run(lambda db: [_sound(*row) for row in db.execute(query, (after, count))])

    def remove(self, numbers: list[int]) -> None:
        self._run(lambda db: db.executemany("DELETE FROM outbox WHERE number = ?", zip(numbers)))

    def catch_up(self) -> None:
        """After a fault of the disk: show that it takes a write, and end a salvage that waits."""
        self._run(lambda db: db.execute("PRAGMA user_version = 1"))
        self._run(self._salvage_all)

    def move_some_to(self, other: Outbox) -> int | None:
        """Returns how many had to go there for them, or None if this one is empty."""
        query = "SELECT * FROM outbox ORDER BY number LIMIT ?"
        if not (rows := self._run(lambda db: db.execute(query, (MOVED_AT_ONCE,)).fetchall())):
            return None
        dropped = other._add([row[1:] for row in rows])
        self.remove([row[0] for row in rows])
        return dropped

    def _add(self, rows: Iterable[tuple[int, str, bytes]]) -> int:
        def insert(db: sqlite3.Connection) -> int:
            for row in rows:
                self._highest += 1
                db.execute("INSERT INTO outbox VALUES (?, ?, ?, ?)", (self._highest, *row))
            dropped, first = 0, "SELECT number FROM outbox ORDER BY urgency DESC, number LIMIT 1"
            while _pragma(db, "page_count") - _pragma(db, "freelist_count") > self._most_pages:
                if not db.execute(f"DELETE FROM outbox WHERE number = ({first})").rowcount:
                    break
                dropped += 1
            return dropped

        return self._run(insert)

    def _run(self, act: Callable[[sqlite3.Connection], T]) -> T:
        """As one transaction, and after a repair once more."""
        with self._lock:
            try:
                return self._transact(act)
            except SQLITE_ERRORS as error:
                if self._path is None or any(words in str(error) for words in DISK_FAULTS):
                    raise OSError(f"{self._path}: {error}") from error
                self._put_aside(self._path)
            try:
                return self._transact(act)
            except SQLITE_ERRORS as error:
                raise OSError(f"{self._path}: {error}") from error

    def _transact(self, act: Callable[[sqlite3.Connection], T]) -> T:
        self._db = self._db or self._open()
        with self._db:
            return act(self._db)

    def _put_aside(self, path: Path) -> None:
        """Under a name that says it is still to be salvaged, in case the power goes first."""
        with contextlib.suppress(FileNotFoundError):  # somebody has deleted it
            path.replace(path.with_suffix(f".salvage-{os.urandom(4).hex()}"))
        if self._db:
            self._db.close()
        self._db = None
        path.with_name(f"{path.name}-journal").unlink(missing_ok=True)

    def _open(self) -> sqlite3.Connection:
        was_empty = self._is_empty()
        db = sqlite3.connect(self._path or ":memory:", check_same_thread=False)
        try:
            # Without `secure_delete`, a salvage would find all that was ever delivered.
            db.executescript(
                """PRAGMA synchronous = EXTRA; PRAGMA cache_size = 64;
                PRAGMA secure_delete = ON; PRAGMA cell_size_check = ON;"""
            )
            if not db.execute("SELECT 1 FROM sqlite_master").fetchall() and self._is_new():
                db.executescript(SCHEMA)
            self._verify(db)
        except BaseException:
            db.close()
            if self._path and self._is_empty() and not was_empty:  # the disk is full
                self._path.unlink()
            raise
        if was_empty:
            self.repairs.append(Repair(0, "it was empty, and any waiting records are lost"))
        self._salvage_all(db)
        return db

    def _salvage_all(self, db: sqlite3.Connection) -> None:
        waiting = self._path.parent.glob(f"{self._path.stem}.salvage-*") if self._path else ()
        was_behind, self.is_behind = self.is_behind, False
        for damaged in sorted(waiting):
            try:
                self.repairs.append(self._salvage(damaged, db))
            except (OSError, sqlite3.Error) as error:
                self.is_behind = True
                if not was_behind:
                    self.repairs.append(Repair(0, f"its records wait in {damaged.name}: {error}"))

    def _is_empty(self) -> bool:
        return bool(self._path and self._path.is_file() and not self._path.stat().st_size)

    def _is_new(self) -> bool:
        return self._path is None or self._path.stat().st_size <= PAGE_BYTES

    def _verify(self, db: sqlite3.Connection) -> None:
        """Damage can hide a row without any error, so the table is compared with its index."""
        if (verdict := db.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
            raise sqlite3.DatabaseError(verdict)
        for row in db.execute(f"SELECT {COLUMNS} FROM outbox"):
            self._highest = max(self._highest, _sound(*row).number)

    def _salvage(self, damaged: Path, db: sqlite3.Connection) -> Repair:
        salvage, kept = Salvage(damaged), damaged.with_suffix(".damaged")
        insert, unnumbered = "INSERT OR IGNORE INTO outbox VALUES (?, ?, ?, ?)", []
        with db:
            for urgency, (number, topic, payload) in salvage.rows():
                row = urgency, topic, sealed(topic, payload)
                if not (number and db.execute(insert, (self._highest + number, *row)).rowcount):
                    unnumbered.append((None, *row))
            db.executemany(insert, unnumbered)
            highest = db.execute("SELECT max(number) FROM outbox").fetchone()[0]
        self._highest = max(self._highest, highest or 0)
        with contextlib.suppress(OSError):  # they are then sent again, under the same keys
            damaged.replace(kept)
        lost = "it does not say if any were" if salvage.lost is None else salvage.lost
        return Repair(
            salvage.lost or 0,
            f"{salvage.found} waiting record(s) were salvaged, and {lost} lost; see {kept.name}",
        )


def _sound(number: int, topic: bytes | None, content: bytes | None) -> Stored:
    if stored := checked(number, topic, content):
        return stored
    raise sqlite3.DatabaseError(f"row {number} fails its check")


def _pragma(db: sqlite3.Connection, name: str) -> int:
    return int(db.execute(f"PRAGMA {name}").fetchone()[0])
