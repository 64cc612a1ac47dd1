"""A SQLite copy of one partition of a state topic. The topic is the truth; this is a cache.

A record's key is `[community, key, part]`, and part 0 begins with the number of parts. The digest
of a state is the sum of its records' checksums.
"""

import itertools
import sqlite3
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from threading import RLock
from typing import Any, Self

import orjson

from streams.kafka.client.topics import PART_BYTES
from streams.wire.events import json_bytes

StateRecord = tuple[bytes, bytes | None]
_COUNT_BYTES = 4
_SCHEMA = """
PRAGMA locking_mode = EXCLUSIVE;
PRAGMA journal_mode = WAL;
PRAGMA synchronous = NORMAL;
BEGIN EXCLUSIVE;
DROP TABLE IF EXISTS state;
DROP TABLE IF EXISTS bookmark;
CREATE TABLE IF NOT EXISTS records (
    community TEXT, key TEXT, part INTEGER, checksum INTEGER, value BLOB,
    PRIMARY KEY (community, key, part)
);
CREATE TABLE IF NOT EXISTS position (id INTEGER PRIMARY KEY, offset INTEGER);
COMMIT;
"""  # The two that are dropped are the first release's, which nothing can prove current.
_KEY = "community = ? AND key = ?"


class DamagedCopyError(sqlite3.DatabaseError):
    """A value in the local copy does not match its checksum."""


def cut(value: bytes) -> list[bytes]:
    return [value[start : start + PART_BYTES] for start in range(0, len(value) or 1, PART_BYTES)]


def _checksum(key: bytes, value: bytes | None) -> int:
    return 0 if value is None else zlib.crc32(value, zlib.crc32(key))


class LocalCopy:
    def __init__(self, path: Path) -> None:
        self._db = sqlite3.connect(path, timeout=0, check_same_thread=False)
        self._lock = RLock()  # an event that takes long goes on reading from a thread of its own
        try:
            self._db.executescript(_SCHEMA)
            self.digest: int = self._rows("SELECT coalesce(sum(checksum), 0) FROM records")[0][0]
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
        with self._lock:
            self._db.close()

    def bookmark(self) -> int | None:
        """Return the offset below which all is applied. A checkpoint lay at or after it."""
        return next((row[0] for row in self._rows("SELECT offset FROM position")), None)

    def communities(self) -> list[str]:
        return [row[0] for row in self._rows("SELECT DISTINCT community FROM records")]

    def keys_of(self, community: str) -> list[str]:
        query = "SELECT DISTINCT key FROM records WHERE community = ?"
        return [row[0] for row in self._rows(query, community)]

    def get(self, community: str, key: str) -> bytes | None:
        query = f"SELECT part, checksum, value FROM records WHERE {_KEY} ORDER BY part"
        rows = self._rows(query, community, key)
        if any(_checksum(json_bytes([community, key, n]), v) != known for n, known, v in rows):
            raise DamagedCopyError(f"the copy of {key!r} does not match its checksum")
        if not rows:
            return None
        parts = [value for *_, value in rows]
        count = int.from_bytes(parts[0][:_COUNT_BYTES])
        return b"".join([parts[0][_COUNT_BYTES:], *parts[1:count]])

    def records_for(self, community: str, key: str, value: bytes | None) -> Iterator[StateRecord]:
        """Yield the state topic's records that set a key to a value, or delete it for None."""
        parts = [] if value is None else cut(value)
        for part, piece in enumerate(parts):
            count = b"" if part else len(parts).to_bytes(_COUNT_BYTES)
            yield json_bytes([community, key, part]), count + piece
        query = f"SELECT part FROM records WHERE {_KEY} AND part >= ?"
        for (part,) in self._rows(query, community, key, len(parts)):
            yield json_bytes([community, key, part]), None

    def digest_after(self, records: Iterable[StateRecord]) -> int:
        """Return the state's digest after these records, whose keys must be unique."""
        changes = (_checksum(k, value) - self._known(orjson.loads(k)) for k, value in records)
        return self.digest + sum(changes)

    def apply(self, records: Iterable[StateRecord], bookmark: int | None = None) -> None:
        with self._lock, self._db:
            for key, value in records:
                name, checksum = orjson.loads(key), _checksum(key, value)
                self.digest += checksum - self._known(name)
                if value is None:
                    self._db.execute(f"DELETE FROM records WHERE {_KEY} AND part = ?", name)
                else:
                    row = *name, checksum, value
                    self._db.execute("REPLACE INTO records VALUES (?, ?, ?, ?, ?)", row)
            if bookmark is not None:
                self._db.execute("REPLACE INTO position VALUES (0, ?)", (bookmark,))

    def wipe(self) -> None:
        with self._lock, self._db:
            self._db.execute("DELETE FROM records")
            self._db.execute("DELETE FROM position")
            self.digest = 0

    def _known(self, name: list[Any]) -> int:
        rows = self._rows(f"SELECT checksum FROM records WHERE {_KEY} AND part = ?", *name)
        return rows[0][0] if rows else 0

    def _rows(self, query: str, *parameters: object) -> list[Any]:
        with self._lock:
            return self._db.execute(query, parameters).fetchall()
