"""The tables that only a sink's ledger has: consumed offsets, topic ids and copied stage state."""

from collections.abc import Iterable
from dataclasses import dataclass

from settlement.model.store import REMOVED
from streams.ledger.database import Database

Place = tuple[str, int]
BROKERS = "the brokers"  # a note, which is no topic's name
_NOTES = "sink"
_BY_COMMUNITY = (
    *("communities", "names", "members", "formations", "statements", "rejected", "restatements"),
    *("unbilled", "schedules", "stability", "invoices", "drawn", "payment_runs", "payments"),
    *("links", "postings", "attachments", "bank_lines"),
)
_UPSERT = (
    "INSERT INTO followed VALUES (?, ?, ?) "
    "ON CONFLICT (kind, key) DO UPDATE SET value = excluded.value"
)
_COUNT_BYTES = 4


def positions(database: Database) -> dict[Place, int]:
    rows = database.execute("SELECT topic, partition, next_offset FROM positions")
    return {(topic, partition): offset for topic, partition, offset in rows}


def followed_prefix(database: Database) -> str | None:
    topics = (topic for topic, _ in positions(database) if topic.endswith(".billing"))
    return next((topic.removesuffix(".billing") for topic in topics), None)


def notes(database: Database) -> dict[str, str]:
    rows = database.execute("SELECT key, value FROM followed WHERE kind = ?", (_NOTES,))
    return {key: bytes(value).decode() for key, value in rows}


def store_notes(database: Database, new: dict[str, str]) -> None:
    database.executemany(_UPSERT, [(_NOTES, key, value.encode()) for key, value in new.items()])


def store_state(database: Database, records: Iterable[tuple[str, str, int, bytes | None]]) -> None:
    """Store (community, key, part, value) records of the state topic. A value of None deletes."""
    latest = {(f"state/{whose}", f"{key}/{part}"): value for whose, key, part, value in records}
    database.executemany(
        _UPSERT, [(*at, value) for at, value in latest.items() if value is not None]
    )
    gone = [at for at, value in latest.items() if value is None]
    database.executemany("DELETE FROM followed WHERE kind = ? AND key = ?", gone)
    for community in (kind.removeprefix("state/") for kind, key in latest if key == f"{REMOVED}/0"):
        _delete_community(database, community)
        database.execute(_UPSERT, (REMOVED, community, b""))


def removed(database: Database) -> set[str]:
    """The removed communities. Their records may still arrive, since each topic is read apart."""
    return {
        key for (key,) in database.execute("SELECT key FROM followed WHERE kind = ?", (REMOVED,))
    }


@dataclass
class FollowedState:
    """A read-only store over the sink's copy of one community's settlement state."""

    database: Database
    community: str

    def get(self, key: str) -> bytes | None:
        if (first := self._part(key, 0)) is None:
            return None
        rest = [self._part(key, part) for part in range(1, int.from_bytes(first[:_COUNT_BYTES]))]
        return None if None in rest else b"".join([first[_COUNT_BYTES:], *filter(None, rest)])

    def put(self, key: str, value: bytes) -> None:
        raise TypeError("only the workers change the state")

    def delete(self, key: str) -> None:
        self.put(key, b"")

    def _part(self, key: str, part: int) -> bytes | None:
        query = "SELECT value FROM followed WHERE kind = ? AND key = ?"
        rows = list(self.database.execute(query, (f"state/{self.community}", f"{key}/{part}")))
        return bytes(rows[0][0]) if rows else None


def switch_prefix(database: Database, billing: list[Place], erased: Iterable[str]) -> None:
    """Point the ledger at the start of a rebuilt prefix, and delete the `erased` communities."""
    # Setpoints have no key by which to skip repeats, so they are deleted and consumed again.
    for table in ("positions", "followed", "setpoints"):
        database.execute(f"DELETE FROM {table}")
    database.executemany("INSERT INTO positions VALUES (?, ?, 0)", billing)
    for community in erased:
        _delete_community(database, community)
        # An unparsable message has no community, so its excerpt is searched for the name.
        rows = database.execute("SELECT number, record FROM rejected WHERE community IS NULL")
        naming = [(number,) for number, record in rows if community in record]
        database.executemany("DELETE FROM rejected WHERE number = ?", naming)


def _delete_community(database: Database, community: str) -> None:
    theirs = "SELECT number FROM members WHERE community = ?"
    database.execute(f"DELETE FROM bills WHERE member_number IN ({theirs})", (community,))
    for table in (*_BY_COMMUNITY, "setpoints"):
        database.execute(f"DELETE FROM {table} WHERE community = ?", (community,))
