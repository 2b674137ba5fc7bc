"""Messages that a broker has not acknowledged yet, on disk within a quota."""

from __future__ import annotations

import contextlib
import sqlite3
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

PAGE_BYTES = 4096
DAMAGED = ("not a database", "malformed")


class Stored(NamedTuple):
    number: int
    topic: str
    payload: bytes


class Outbox:
    """A message is on the disk when `add` returns. For any thread. Failures are OSErrors."""

    def __init__(self, path: Path | None, quota_bytes: int) -> None:
        """Without a path it is in memory. A damaged file is put aside, and a new one begun."""
        self._lock, self._path = threading.Lock(), path
        self._most_pages = max(quota_bytes // PAGE_BYTES, 16)
        self._latest = 0  # the highest number that `oldest` has given out
        try:
            self._db = self._open()
        except OSError as error:
            if not self._begin_anew(error):
                raise

    def add(self, urgency: int, topic: str, payload: bytes) -> int:
        """Returns how many had to go for it: the least urgent, and of those the oldest."""
        with self._lock, self._transaction():
            self._db.execute("INSERT INTO outbox VALUES (NULL, ?, ?, ?)", (urgency, topic, payload))
            dropped, first = 0, "SELECT number FROM outbox ORDER BY urgency DESC, number LIMIT 1"
            while self._pragma("page_count") - self._pragma("freelist_count") > self._most_pages:
                if not self._db.execute(f"DELETE FROM outbox WHERE number = ({first})").rowcount:
                    break
                dropped += 1
            return dropped

    def oldest(self, after: int, count: int) -> list[Stored]:
        query = "SELECT number, topic, payload FROM outbox WHERE number > ? ORDER BY number LIMIT ?"
        with self._lock, self._transaction():
            found = [Stored(*row) for row in self._db.execute(query, (after, count))]
            self._latest = max([self._latest, *(stored.number for stored in found)])
            return found

    def remove(self, numbers: list[int]) -> None:
        with self._lock, self._transaction():
            self._db.executemany("DELETE FROM outbox WHERE number = ?", zip(numbers))

    def _begin_anew(self, error: Exception) -> bool:
        """If the error says that the file is damaged. The numbers go on rising."""
        if self._path is None or not any(words in str(error) for words in DAMAGED):
            return False
        self._path.replace(self._path.with_suffix(".damaged"))
        self._db = self._open()
        with contextlib.suppress(sqlite3.Error), self._db:
            self._db.execute("INSERT INTO sqlite_sequence VALUES ('outbox', ?)", (self._latest,))
        return True

    def _open(self) -> sqlite3.Connection:
        try:
            db = sqlite3.connect(self._path or ":memory:", check_same_thread=False)
            db.executescript(
                f"""PRAGMA page_size = {PAGE_BYTES}; PRAGMA synchronous = EXTRA;
                PRAGMA cache_size = 64;
                CREATE TABLE IF NOT EXISTS outbox
                    (number INTEGER PRIMARY KEY AUTOINCREMENT, urgency, topic, payload);
                CREATE INDEX IF NOT EXISTS by_urgency ON outbox (urgency DESC, number);
                PRAGMA user_version = 1;"""
            )
        except sqlite3.Error as error:
            raise OSError(f"{self._path}: {error}") from error
        return db

    def _pragma(self, name: str) -> int:
        return int(self._db.execute(f"PRAGMA {name}").fetchone()[0])

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[None]:
        try:
            with self._db:
                yield
        except sqlite3.Error as error:
            self._begin_anew(error)
            raise OSError(f"{self._path}: {error}") from error
