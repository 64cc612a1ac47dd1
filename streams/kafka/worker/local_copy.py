"""A SQLite copy of one partition of a state topic. The topic is the truth; this is a cache.

A record's key is `[community, key, part]`. Part 0 begins with the number of parts, so a part
left from a longer value does no harm to a copy that slept through its tombstone.
"""

import itertools
import sqlite3
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple, Self

import orjson

from streams.kafka.client.topics import PART_BYTES
from streams.wire.encoding import json_bytes

StateRecord = tuple[bytes, bytes | None]
_COUNT_BYTES = 4
_SCHEMA = """
PRAGMA locking_mode = EXCLUSIVE;
PRAGMA journal_mode = WAL;
PRAGMA synchronous = NORMAL;
BEGIN EXCLUSIVE;
CREATE TABLE IF NOT EXISTS state (
    community TEXT, key TEXT, part INTEGER, value BLOB, PRIMARY KEY (community, key, part)
);
CREATE TABLE IF NOT EXISTS bookmark (id INTEGER PRIMARY KEY, lineage TEXT, position INTEGER);
COMMIT;
"""
_KEY = "community = ? AND key = ?"


class Bookmark(NamedTuple):
    """The copy holds all below `offset`, and a checkpoint of `lineage` lies at or after it."""

    lineage: str
    offset: int


def cut(value: bytes) -> list[bytes]:
    return [value[start : start + PART_BYTES] for start in range(0, len(value) or 1, PART_BYTES)]


class LocalCopy:
    def __init__(self, path: Path) -> None:
        self._db = sqlite3.connect(path, timeout=0)
        try:
            self._db.executescript(_SCHEMA)
        except sqlite3.Error:
            self._db.close()
            raise

    @classmethod
    def claim(cls, folder: Path, name: str) -> Self:
        """Open the first copy that is not locked, as by a paused worker on the same host."""
        folder.mkdir(parents=True, exist_ok=True)
        numbers = itertools.count()
        while True:
            path = folder / f"{name}.{next(numbers)}.sqlite"
            try:
                return cls(path)
            except sqlite3.Error as error:
                if error.sqlite_errorcode in (sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_CORRUPT):
                    path.unlink()
                elif error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                    raise

    def close(self) -> None:
        self._db.close()

    def bookmark(self) -> Bookmark | None:
        row = self._db.execute("SELECT lineage, position FROM bookmark").fetchone()
        return Bookmark(*row) if row else None

    def communities(self) -> list[str]:
        return [row[0] for row in self._db.execute("SELECT DISTINCT community FROM state")]

    def get(self, community: str, key: str) -> bytes | None:
        query = f"SELECT part, value FROM state WHERE {_KEY} ORDER BY part"
        parts = dict(self._db.execute(query, (community, key)).fetchall())
        if 0 not in parts:
            return None
        count = int.from_bytes(parts[0][:_COUNT_BYTES])
        return b"".join([parts[0][_COUNT_BYTES:], *(parts[part] for part in range(1, count))])

    def records_for(self, community: str, key: str, value: bytes | None) -> Iterator[StateRecord]:
        """What the state topic must be sent to give a key this value, or to delete it."""
        parts = [] if value is None else cut(value)
        for part, piece in enumerate(parts):
            count = b"" if part else len(parts).to_bytes(_COUNT_BYTES)
            yield json_bytes([community, key, part]), count + piece
        query = f"SELECT part FROM state WHERE {_KEY} AND part >= ?"
        for (part,) in self._db.execute(query, (community, key, len(parts))).fetchall():
            yield json_bytes([community, key, part]), None

    def apply(self, records: Iterable[StateRecord], bookmark: Bookmark | None = None) -> None:
        with self._db:
            for key, value in records:
                name = orjson.loads(key)
                if value is None:
                    self._db.execute(f"DELETE FROM state WHERE {_KEY} AND part = ?", name)
                else:
                    self._db.execute("REPLACE INTO state VALUES (?, ?, ?, ?)", (*name, value))
            if bookmark:
                self._db.execute("REPLACE INTO bookmark VALUES (0, ?, ?)", bookmark)

    def wipe(self) -> None:
        with self._db:
            self._db.execute("DELETE FROM state")
            self._db.execute("DELETE FROM bookmark")
