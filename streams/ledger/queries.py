"""Read records back from the ledger."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from settlement.model.base import SCHEMA_VERSION
from settlement.model.clock import utc_text
from settlement.model.outputs import BILL_FIGURES, record_id
from settlement.model.records import RejectedRecord, StatementRecord
from streams.ledger.database import DamagedError, Database

Record = dict[str, Any]
_Stored = TypeVar("_Stored", bound=BaseModel)
_stamp = lru_cache(maxsize=1024)(utc_text)


def matching(**wanted: str | None) -> tuple[str, list[object]]:
    """A condition and its parameters. None matches everything."""
    given = {column: value for column, value in wanted.items() if value is not None}
    return " AND ".join(f"{column} = ?" for column in given) or "1 = 1", [*given.values()]


def billing_records(
    database: Database,
    first_s: int = 0,
    end_s: int = 2**62,
    community: str | None = None,
    member: str | None = None,
) -> Iterator[Record]:
    """Every revision, by hour and member, as the `billing` topic has them."""
    whose, parameters = matching(community=community, member=member)
    query = (
        "SELECT community, member, start_s, revision, coalition, rule, method, estimated, "
        f"{', '.join(BILL_FIGURES)} FROM billing WHERE start_s >= ? AND start_s < ? AND {whose} "
        "ORDER BY start_s, member_number, revision"
    )
    prefix = lru_cache(maxsize=None)(record_id)
    for row in database.execute(query, (first_s, end_s, *parameters)):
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


def coalition_seats(database: Database, community: str | None = None) -> Iterator[Record]:
    """Who was in which coalition in every billed hour."""
    whose, parameters = matching(community=community)
    query = (
        f"SELECT start_s, coalition, member FROM billing WHERE revision = 0 AND {whose} "
        "ORDER BY start_s, coalition, member"
    )
    for start_s, coalition, member in database.execute(query, parameters):
        yield {"window_start": _stamp(start_s), "coalition": coalition, "member": member}


def rejected_records(database: Database, community: str | None = None) -> Iterator[Record]:
    whose, parameters = matching(community=community)
    query = f"SELECT record FROM rejected WHERE {whose} ORDER BY number"
    for (text,) in database.execute(query, parameters):
        yield _parsed(RejectedRecord, text).model_dump()


def statement_records(database: Database) -> Iterator[Record]:
    """Every revision, by period and member."""
    query = "SELECT record FROM statements ORDER BY community, period, member, revision"
    for (text,) in database.execute(query):
        yield _parsed(StatementRecord, text).model_dump()


def latest_statements(
    database: Database,
    community: str | None = None,
    member: str | None = None,
    period: str | None = None,
) -> list[StatementRecord]:
    """By period and member."""
    whose, parameters = matching(community=community, member=member, period=period)
    query = (
        f"SELECT record FROM statements AS s WHERE {whose} AND NOT EXISTS ("
        "SELECT 1 FROM statements AS later WHERE later.community = s.community AND "
        "later.period = s.period AND later.member = s.member AND later.revision > s.revision"
        ") ORDER BY community, period, member"
    )
    return [_parsed(StatementRecord, text) for (text,) in database.execute(query, parameters)]


def _parsed(kind: type[_Stored], text: str) -> _Stored:
    try:
        return kind.model_validate_json(text)
    except ValidationError:
        raise DamagedError from None
