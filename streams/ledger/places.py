"""Open a ledger wherever it is: in a folder, or at a PostgreSQL address."""

import sqlite3
from contextlib import AbstractContextManager, closing
from pathlib import Path

from streams.errors import InputError
from streams.ledger import database
from streams.ledger.database import Database


def open_to_read(
    place: str, *, checked: bool = False, may_be_empty: bool = False
) -> AbstractContextManager[Database]:
    if _is_postgres(place):
        from streams.ledger import postgres

        return postgres.reading(place)
    return database.reading(Path(place), checked=checked, may_be_empty=may_be_empty)


def open_to_append(place: str) -> AbstractContextManager[Database]:
    """Open one transaction that adds to the ledger."""
    if _is_postgres(place):
        from streams.ledger import postgres

        return postgres.writing(place)
    return database.writing(Path(place), checked=False)


def scrub(place: str) -> None:
    """Wipe deleted rows from a SQLite file. In PostgreSQL that is left to the administrator."""
    if not _is_postgres(place):
        with closing(sqlite3.connect(Path(place, database.FILE_NAME), timeout=60)) as ledger:
            ledger.execute("VACUUM")
            ledger.execute("PRAGMA wal_checkpoint(TRUNCATE)")


def _is_postgres(place: str) -> bool:
    scheme, found, _ = place.partition("://")
    if found and scheme not in ("postgresql", "postgres"):
        raise InputError(f"a ledger is a folder or a postgresql:// address, not {scheme}://")
    return bool(found)
