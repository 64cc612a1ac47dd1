"""Read records back from the ledger."""

import sqlite3
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from settlement.model.base import SCHEMA_VERSION
from settlement.model.clock import utc_text
from settlement.model.outputs import BILL_FIGURES, record_id
from settlement.model.records import RejectedRecord, StatementRecord
from streams.ledger.database import DamagedError

Record = dict[str, Any]
_Stored = TypeVar("_Stored", bound=BaseModel)
_stamp = lru_cache(maxsize=1024)(utc_text)


def billing_records(
    database: sqlite3.Connection, first_s: int = 0, end_s: int = 2**62
) -> Iterator[Record]:
    """Every revision, by hour and member, as the `billing` topic has them."""
    query = (
        "SELECT community, member, start_s, revision, coalition, rule, method, estimated, "
        f"{', '.join(BILL_FIGURES)} FROM billing WHERE start_s >= ? AND start_s < ? "
        "ORDER BY start_s, member_number, revision"
    )
    prefix = lru_cache(maxsize=None)(record_id)
    for row in database.execute(query, (first_s, end_s)):
        community, member, start_s, revision, coalition, rule, method, estimated = row[:8]
        record = {
            "schema_version": SCHEMA_VERSION,
            "id": f"{prefix(community, member)}/{_stamp(start_s)}/{revision}",
            "community": community,
            "member": member,
            "window_start": _stamp(start_s),
            "revision": revision,
            "coalition": coalition,
            "rule": rule,
            "method": method,
            "quality": "estimated" if estimated else "actual",
        }
        record.update(zip(BILL_FIGURES, row[8:], strict=True))
        yield record


def coalition_seats(database: sqlite3.Connection) -> Iterator[Record]:
    """Who was in which coalition in every billed hour."""
    query = (
        "SELECT start_s, coalition, member FROM billing WHERE revision = 0 "
        "ORDER BY start_s, coalition, member"
    )
    for start_s, coalition, member in database.execute(query):
        yield {"window_start": _stamp(start_s), "coalition": coalition, "member": member}


def rejected_records(database: sqlite3.Connection) -> Iterator[Record]:
    for (text,) in database.execute("SELECT record FROM rejected ORDER BY number"):
        yield _parsed(RejectedRecord, text).model_dump()


def statement_records(database: sqlite3.Connection) -> Iterator[Record]:
    """Every revision, by period and member."""
    query = "SELECT record FROM statements ORDER BY community, period, member, revision"
    for (text,) in database.execute(query):
        yield _parsed(StatementRecord, text).model_dump()


def latest_statements(database: sqlite3.Connection) -> list[StatementRecord]:
    """By period and member."""
    # SQLite takes the other columns from the row that has the maximum.
    query = (
        "SELECT record, max(revision) FROM statements "
        "GROUP BY community, period, member ORDER BY community, period, member"
    )
    return [_parsed(StatementRecord, row[0]) for row in database.execute(query)]


def _parsed(kind: type[_Stored], text: str) -> _Stored:
    try:
        return kind.model_validate_json(text)
    except ValidationError:
        raise DamagedError from None
