"""Open a ledger wherever it is: in a folder, or at a PostgreSQL address."""

from contextlib import AbstractContextManager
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


def _is_postgres(place: str) -> bool:
    scheme, found, _ = place.partition("://")
    if found and scheme not in ("postgresql", "postgres"):
        raise InputError(f"a ledger is a folder or a postgresql:// address, not {scheme}://")
    return bool(found)
