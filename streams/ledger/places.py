"""Open a ledger wherever it is: in a folder, or at a PostgreSQL address."""

import sqlite3
from contextlib import AbstractContextManager, closing
from pathlib import Path

from streams.errors import InputError
from streams.ledger import database
from streams.ledger.database import Database


def open_to_read(place: str, *, checked: bool = False) -> AbstractContextManager[Database]:
    if _is_postgres(place):
        from streams.ledger import postgres

        return postgres.reading(place)
    return database.reading(Path(place), checked=checked)


def open_to_append(place: str) -> AbstractContextManager[Database]:
    """One transaction."""
    if _is_postgres(place):
        from streams.ledger import postgres

        return postgres.writing(place)
    return database.writing(Path(place), checked=False)


def scrub(place: str) -> None:
    """Of deleted rows. In PostgreSQL that is for its operator, whose backups have them too."""
    if not _is_postgres(place):
        with closing(sqlite3.connect(Path(place, database.FILE_NAME), timeout=60)) as ledger:
            ledger.execute("VACUUM")


def _is_postgres(place: str) -> bool:
    scheme, found, _ = place.partition("://")
    if found and scheme not in ("postgresql", "postgres"):
        raise InputError(f"a ledger is a folder or a postgresql:// address, not {scheme}://")
    return bool(found)
