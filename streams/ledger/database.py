"""Open a folder's ledger: one SQLite file, stamped with its format."""

import os
import re
import sqlite3
import time
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from functools import cache
from importlib.resources import files
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Protocol

from streams.errors import AwayError as AwayError
from streams.errors import InputError
from streams.errors import LedgerError as LedgerError
from streams.system.files import make_folder, replacing, unreadable

FORMAT_VERSION = 3
FILE_NAME = "ledger.sqlite"
OWN_STAGE = "ledger"  # under which `state` has what belongs to no stage
_APPLICATION_ID = int.from_bytes(b"watt")
# For a lock: a writer waits for no other, but opening may have to wait for a recovery.
_WRITERS_WAIT_S, _READERS_WAIT_S, _SWITCH_WAIT_S = 1, 5, 60
# A run reads these. It only appends to the others, which are too large to check every time.
_BUILT_ON = ("state", "members", "methods", "statements", "files")
_STATE_ROWS_PER_INSERT = 200
_BUSY = "another wattpool is using it; try again when that has finished"
_DAMAGED = "it is damaged; restore it from a backup"
_CAUSES = {
    sqlite3.SQLITE_BUSY: _BUSY,
    sqlite3.SQLITE_LOCKED: _BUSY,
    sqlite3.SQLITE_FULL: "the disk is full; the ledger is as it was before",
    sqlite3.SQLITE_IOERR: "the disk failed or is full; the ledger is as it was before",
    sqlite3.SQLITE_READONLY: "it is read-only",
    sqlite3.SQLITE_CANTOPEN: "cannot open it; check the folder's permissions",
    sqlite3.SQLITE_CORRUPT: _DAMAGED,
    sqlite3.SQLITE_NOTADB: "not a wattpool ledger, or a damaged one",
}


class DamagedError(Exception):
    """Something in the ledger is not as it was written."""


class ReadOnlyError(AwayError):
    """The server answers but takes no writes, as a standby does until it is promoted."""


class Database(Protocol):
    """What SQLite and PostgreSQL both offer. Parameters are marked by `?`."""

    def execute(self, query: str, parameters: Sequence[Any] = ..., /) -> Iterable[Any]: ...

    def executemany(self, query: str, rows: Iterable[Sequence[Any]], /) -> object: ...


def schema_statements(after: int = 0, until: int = FORMAT_VERSION) -> list[str]:
    """What takes a ledger from one format to another. An empty file has format 0."""
    text = files("streams.ledger").joinpath("schema.sql").read_text()
    added = "".join(re.split(r"(?m)^-- Format \d.*", text)[after + 1 : until + 1])
    return [part.strip() for part in re.sub(r"(?m)^--.*", "", added).split(";")[:-1]]


def tables_added(after: int) -> dict[str, dict[str, str]]:
    """By later formats than that: each table's columns, with their types."""
    tables = {}
    with closing(sqlite3.connect(":memory:")) as fresh:
        for statement in schema_statements(after):
            if statement.startswith("CREATE TABLE"):
                fresh.execute(statement)
                query, name = "SELECT name, type FROM pragma_table_info(?)", statement.split()[2]
                tables[name] = dict(fresh.execute(query, (name,)))
    return tables


def refuse_newer(version: int, place: object) -> None:
    if version > FORMAT_VERSION:
        raise LedgerError(
            f"{place}: it has format {version}, and this wattpool reads up to {FORMAT_VERSION}; "
            "upgrade wattpool"
        )


def has_rows(database: Database, table: str) -> bool:
    return bool(list(database.execute(f"SELECT 1 FROM {table} LIMIT 1")))


def follows_topics(database: Database) -> bool:
    """Whether it is a sink's ledger, which has records but none of the inputs."""
    return has_rows(database, "positions")


def has_ledger(folder: Path) -> bool:
    """Whether anything has been committed there. A first run that failed leaves no tables."""
    with unreadable(folder):
        if not (folder / FILE_NAME).is_file():
            return False
    with _last_commit(folder / FILE_NAME) as database:
        return _format(database, folder / FILE_NAME) > 0


@contextmanager
def writing(folder: Path, *, checked: bool = True) -> Iterator[sqlite3.Connection]:
    """One transaction: whatever goes wrong, the ledger has all of the work or none of it."""
    make_folder(folder)
    with _connection(folder / FILE_NAME, _WRITERS_WAIT_S) as database:
        database.execute("PRAGMA page_size = 16384")
        # A first run has no commit to keep readable, and with the log it would write all twice.
        if checked and database.execute("PRAGMA page_count").fetchone() == (0,):
            database.execute("PRAGMA synchronous = EXTRA")
        else:
            _use_write_ahead_log(database, folder / FILE_NAME)
        database.execute("BEGIN IMMEDIATE")
        if (version := _format(database, folder / FILE_NAME)) < FORMAT_VERSION:
            _migrate(database, version, folder / FILE_NAME)
        for table in _BUILT_ON if checked else ():
            _check(database, f"integrity_check({table})")
        yield database
        database.execute("COMMIT")
        # Left to the last connection that closes, this would lock readers out meanwhile.
        with suppress(sqlite3.OperationalError):  # the commit is safe in any case
            database.execute("PRAGMA journal_mode = WAL")
            database.execute(f"PRAGMA wal_checkpoint({'TRUNCATE' if checked else 'PASSIVE'})")


@contextmanager
def reading(
    folder: Path, *, checked: bool = True, may_be_empty: bool = False
) -> Iterator[sqlite3.Connection]:
    """A view of the last commit. If `checked`, the whole file is first read for damage."""
    absent = LedgerError(f"{folder}: there is no ledger here; `wattpool run` writes one")
    with unreadable(folder):
        if folder.is_file():
            raise LedgerError(f"{folder}: is a file; name the folder that holds {FILE_NAME}")
        if not (folder / FILE_NAME).is_file():
            raise absent
    with _last_commit(folder / FILE_NAME) as database:
        database.execute("BEGIN")
        if not (version := _format(database, folder / FILE_NAME)) and not may_be_empty:
            raise absent
        # An older ledger stays as it is. The tables that it lacks are there, empty, for this view.
        for statement in schema_statements(version):
            if statement.startswith("CREATE TABLE"):
                database.execute(statement.replace("TABLE", "TEMP TABLE", 1))
        # SQLite would otherwise notice only after half an export had been printed, or never.
        if checked:
            _check(database, "quick_check(1)")
        yield database


@contextmanager
def scratch() -> Iterator[sqlite3.Connection]:
    """An empty ledger in a temporary file, which nobody else reads."""
    with (
        TemporaryDirectory(prefix="wattpool-") as folder,
        _connection(path := Path(folder, FILE_NAME), _WRITERS_WAIT_S) as database,
    ):
        database.execute("PRAGMA page_size = 16384")
        database.execute("BEGIN")
        _migrate(database, 0, path)
        yield database


def back_up(folder: Path, target: Path) -> None:
    """Copy the last commit to a new file, which is a whole ledger by itself."""
    if target.exists():
        raise InputError(f"{target}: it exists; name a new file").about("invalid", "file")
    with reading(folder) as database, replacing(target) as draft:
        draft.write_bytes(b"")
        with closing(sqlite3.connect(draft)) as copy:
            database.backup(copy)


def overwrite(folder: Path, source: Path) -> None:
    """Replace a ledger's content by that of another folder's, in one transaction."""

    def give_up_if_busy(status: int, _remaining: int, _total: int) -> None:
        if status in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
            raise AwayError(f"{folder / FILE_NAME}: {_BUSY}")

    with (
        _connection(folder / FILE_NAME, _WRITERS_WAIT_S) as database,
        closing(sqlite3.connect(source / FILE_NAME)) as backup,
    ):
        backup.backup(database, progress=give_up_if_busy)


def _use_write_ahead_log(database: sqlite3.Connection, path: Path) -> None:
    """Switch to the journal with which readers see the last commit while a writer works."""
    if database.execute("PRAGMA journal_mode").fetchone() == ("wal",):
        return
    database.execute("BEGIN IMMEDIATE")
    _format(database, path)  # another program's file, or a newer ledger, must stay as it is
    database.execute("ROLLBACK")
    deadline = time.monotonic() + _SWITCH_WAIT_S
    while True:
        try:
            database.execute("PRAGMA journal_mode = WAL")
            return
        except sqlite3.OperationalError as error:  # it needs a moment without any reader
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
            time.sleep(0.05)


def _last_commit(path: Path) -> AbstractContextManager[sqlite3.Connection]:
    """Open a ledger to read. It is empty until its first run commits, which locks the file."""
    with suppress(OSError), Path(f"{path}-journal").open("rb") as journal:
        # Its header has the number of pages before the transaction, and then two sizes.
        if (header := journal.read(28))[16:20] == bytes(4) and any(header[20:]):
            return closing(sqlite3.connect(":memory:", check_same_thread=False))
    return _connection(path, _READERS_WAIT_S)


@contextmanager
def _connection(path: Path, wait_s: float) -> Iterator[sqlite3.Connection]:
    # In a read-only folder, SQLite could not make the index that its write-ahead log needs.
    journals = (Path(f"{path}-{kind}") for kind in ("wal", "journal"))
    is_archived = not (os.access(path.parent, os.W_OK) or any(map(Path.exists, journals)))
    written_ns = path.stat().st_mtime_ns if is_archived and path.exists() else None
    address = f"{path.absolute().as_uri()}?immutable={int(written_ns is not None)}"
    try:
        database = sqlite3.connect(
            address, wait_s, isolation_level=None, check_same_thread=False, uri=True
        )
        with closing(database):
            database.text_factory = _text
            yield database
        if written_ns is not None and path.stat().st_mtime_ns != written_ns:
            raise AwayError(f"{path}: {_BUSY}")
    except DamagedError:
        raise LedgerError(f"{path}: {_DAMAGED}") from None
    except sqlite3.Error as error:
        cause = _CAUSES.get(getattr(error, "sqlite_errorcode", 0) & 0xFF)
        if cause is None:
            raise
        raise (AwayError if cause == _BUSY else LedgerError)(f"{path}: {cause}") from None


def _check(database: sqlite3.Connection, pragma: str) -> None:
    if database.execute(f"PRAGMA {pragma}").fetchone() != ("ok",):
        raise DamagedError


def _text(raw: bytes) -> str:
    try:
        return raw.decode()
    except UnicodeDecodeError:
        raise DamagedError from None


def _format(database: sqlite3.Connection, path: Path) -> int:
    """0 for an empty file."""
    try:
        layout = _layout(database)
    except UnicodeDecodeError:  # SQLite's own message quotes the damaged schema
        raise DamagedError from None
    if not layout:
        return 0
    if database.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
        raise LedgerError(f"{path}: not a wattpool ledger")
    version: int = database.execute("PRAGMA user_version").fetchone()[0]
    refuse_newer(version, path)
    # Users may add views and indexes of their own.
    if version < 1 or not _layout_of_format(version) <= layout:
        raise DamagedError
    return version


@cache
def _layout_of_format(version: int) -> set[tuple[str, str]]:
    with closing(sqlite3.connect(":memory:")) as fresh:
        for statement in schema_statements(until=version):
            fresh.execute(statement)
        return _layout(fresh)


def _layout(database: sqlite3.Connection) -> set[tuple[str, str]]:
    return set(database.execute("SELECT name, sql FROM sqlite_master"))


def _migrate(database: sqlite3.Connection, version: int, path: Path) -> None:
    taken = {name.lower() for name, _ in _layout(database)}
    # `executescript` would commit, and leave half a ledger behind if the run then failed.
    for statement in schema_statements(version):
        if (name := statement.split()[2]) in taken:
            raise LedgerError(
                f"{path}: format {FORMAT_VERSION} needs the name {name!r}; "
                "rename the table, view or index that was added under it"
            )
        database.execute(statement)
    database.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
    database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")


class StageStore:
    """A stage's key-value store, in the ledger's transaction."""

    def __init__(self, database: Database, stage: str) -> None:
        self._database, self._stage = database, stage

    def all_keys(self) -> set[str]:
        rows = self._database.execute("SELECT key FROM state WHERE stage = ?", (self._stage,))
        return {key for (key,) in rows}

    def get(self, key: str) -> bytes | None:
        query = "SELECT crc32, CAST(value AS BLOB) FROM state WHERE stage = ? AND key = ?"
        row = next(iter(self._database.execute(query, (self._stage, key))), None)
        return None if row is None else _checked(*row)

    def following(self, key: str, most_bytes: int) -> Iterator[tuple[str, bytes]]:
        """Yield a stored key with its value, and then later ones of its kind, up to some bytes."""
        query = "SELECT key, crc32, CAST(value AS BLOB) FROM state WHERE stage = ? AND key >= ?"
        kind = key.rpartition("/")[0] or key
        for later, *row in self._database.execute(f"{query} ORDER BY key", (self._stage, key)):
            if not later.startswith(kind):
                return
            yield later, (value := _checked(*row))
            if (most_bytes := most_bytes - len(value)) <= 0:
                return

    def put(self, key: str, value: bytes) -> None:
        row = (self._stage, key, zlib.crc32(value), value)
        self._database.execute("REPLACE INTO state VALUES (?, ?, ?, ?)", row)

    def delete(self, key: str) -> None:
        self._database.execute("DELETE FROM state WHERE stage = ? AND key = ?", (self._stage, key))

    def change(self, changes: Mapping[str, bytes | None]) -> None:
        """Put many values in few statements. None deletes, and first, so that its room is used."""
        for key in (key for key, value in changes.items() if value is None):
            self.delete(key)
        rows = [(self._stage, k, zlib.crc32(v), v) for k, v in changes.items() if v is not None]
        for first in range(0, len(rows), _STATE_ROWS_PER_INSERT):
            part = rows[first : first + _STATE_ROWS_PER_INSERT]
            values = ",".join(["(?, ?, ?, ?)"] * len(part))
            self._database.execute(f"REPLACE INTO state VALUES {values}", [*chain(*part)])


def _checked(crc32: int, value: bytes | None) -> bytes:
    # SQLite has no checksums, and a changed byte here would go into every later bill.
    if value is None or zlib.crc32(value) != crc32:
        raise DamagedError
    return bytes(value)
