"""A sink's copy of the topic `status`, and the same figures for a folder."""

from collections.abc import Iterable

import orjson

from settlement.intake.stage import load_context
from settlement.intake.status import intake_status
from settlement.model.status import CommunityStatus, StageStatus, combined_statuses
from streams.errors import InputError
from streams.ledger.database import Database, StageStore, follows_topics
from streams.ledger.followed import removed

_KIND = "status"
_VERSION = StageStatus.model_fields["version"].default

StatusRecord = tuple[bytes | None, bytes | None]  # a key, and its value or None to delete it


def store_statuses(database: Database, records: Iterable[StatusRecord]) -> None:
    latest = {key.decode(errors="replace").replace("\0", ""): v for key, v in records if key}
    keys = [(_KIND, key) for key in latest]
    database.executemany("DELETE FROM followed WHERE kind = ? AND key = ?", keys)
    rows = [(_KIND, key, value) for key, value in latest.items() if value]
    database.executemany("INSERT INTO followed VALUES (?, ?, ?)", rows)


def statuses_in(database: Database, now_s: int) -> list[CommunityStatus]:
    if follows_topics(database):
        rows = database.execute("SELECT value FROM followed WHERE kind = ?", (_KIND,))
        found, gone = statuses_from([bytes(value) for (value,) in rows], now_s), removed(database)
        return [status for status in found if status.community not in gone]
    store = StageStore(database, "intake")
    context = load_context(store)
    part = intake_status(context.community, store, now_s) if context else None
    # All stages commit together, so closed means billed. Files are never overdue.
    return [part.status] if part else []


def statuses_from(values: Iterable[bytes], now_s: int) -> list[CommunityStatus]:
    """Join the latest values of the topic `status`. What is no status is passed over."""
    parts = []
    for value in values:
        try:
            if (version := orjson.loads(value)["version"]) > _VERSION:
                raise InputError(f"a worker's status has version {version}; upgrade wattpool")
            parts.append(StageStatus.model_validate_json(value))
        except (ValueError, LookupError, TypeError):
            continue
    return combined_statuses(parts, now_s)
