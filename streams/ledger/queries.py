"""Read records back from the ledger."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from settlement.model.base import SCHEMA_VERSION
from settlement.model.clock import HOUR_S, utc_text
from settlement.model.outputs import BILL_FIGURES, record_id
from settlement.model.records import (
    REVERSED_NOTE,
    RejectedRecord,
    RestatementRecord,
    StatementRecord,
    UnbilledRecord,
)
from streams.ledger.database import DamagedError, Database

Record = dict[str, Any]
_Stored = TypeVar("_Stored", bound=BaseModel)
_stamp = lru_cache(maxsize=1024)(utc_text)
# SQL conditions on `bills`. A bill is standing if it is the latest revision and not a reversal.
LATEST = (
    "NOT EXISTS (SELECT 1 FROM bills AS later WHERE later.start_s = bills.start_s AND "
    "later.member_number = bills.member_number AND later.revision = bills.revision + 1)"
)
STANDING = f"coalition > 0 AND {LATEST}"


def matching(**wanted: str | None) -> tuple[str, list[object]]:
    """Return an SQL condition and parameters for the given columns. None matches everything."""
    given = {column: value for column, value in wanted.items() if value is not None}
    return " AND ".join(f"{column} = ?" for column in given) or "1 = 1", [*given.values()]


def billing_records(
    database: Database,
    first_s: int = 0,
    end_s: int = 2**62,
    community: str | None = None,
    member: str | None = None,
) -> Iterator[Record]:
    """Yield every revision of the bills, by hour and member, as on the `billing` topic."""
    where, parameters = matching(community=community, member=member)
    query = (
        "SELECT community, member, start_s, revision, coalition, rule, method, estimated, "
        f"{', '.join(BILL_FIGURES)} FROM billing WHERE start_s >= ? AND start_s < ? AND {where} "
        "ORDER BY start_s, member_number, revision"
    )
    prefix = lru_cache(maxsize=None)(record_id)
    # A community never changes its currency, so no bill stores it.
    currencies = dict(database.execute("SELECT community, currency FROM communities"))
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
        record["currency"] = currencies.get(community)
        yield record


def coalition_seats(database: Database, community: str | None = None) -> Iterator[Record]:
    """Yield each member's coalition in every billed hour, according to the latest revisions."""
    where, parameters = matching(community=community)
    query = (
        f"SELECT start_s, coalition, member FROM billing AS bills WHERE {where} AND {STANDING} "
        "ORDER BY start_s, coalition, member"
    )
    for start_s, coalition, member in database.execute(query, parameters):
        yield {"window_start": _stamp(start_s), "coalition": coalition, "member": member}


def rejected_records(
    database: Database, community: str | None = None, code: str | None = None
) -> Iterator[Record]:
    where, parameters = matching(community=community, code=code)
    query = f"SELECT record FROM rejected WHERE {where} ORDER BY number"
    for (text,) in database.execute(query, parameters):
        yield parsed(RejectedRecord, text).model_dump()


def latest_statements(
    database: Database,
    community: str | None = None,
    member: str | None = None,
    period: str | None = None,
) -> list[StatementRecord]:
    """Return each member's latest statement per month, unless all its bills were reversed."""
    issued = issued_statements(database, community, member, period)
    statements = [statement for statement in issued if statement.note != REVERSED_NOTE]
    if all(statement.due_micros is not None for statement in statements):
        return statements
    from streams.ledger.old_statements import fill_due  # it loads every stage

    return fill_due(database, statements)


def issued_statements(
    database: Database,
    community: str | None = None,
    member: str | None = None,
    period: str | None = None,
) -> list[StatementRecord]:
    """Return each member's latest statement per month exactly as issued, reversed ones included."""
    texts = statement_texts(database, community, member, period)
    return [parsed(StatementRecord, text) for text in texts]


def statement_texts(
    database: Database, community: str | None, member: str | None, period: str | None
) -> list[str]:
    where, parameters = matching(community=community, member=member, period=period)
    query = (
        f"SELECT record FROM statements AS s WHERE {where} AND NOT EXISTS ("
        "SELECT 1 FROM statements AS later WHERE later.community = s.community AND "
        "later.period = s.period AND later.member = s.member AND later.revision > s.revision"
        ") ORDER BY community, period, member"
    )
    return [text for (text,) in database.execute(query, parameters)]


def restatement_records(
    database: Database,
    community: str | None = None,
    member: str | None = None,
    period: str | None = None,
) -> list[RestatementRecord]:
    """Return the restatement records, oldest first and then by period and member."""
    where, parameters = matching(community=community, member=member, period=period)
    query = (
        f"SELECT record FROM restatements WHERE {where} ORDER BY community, number, period, member"
    )
    return [parsed(RestatementRecord, text) for (text,) in database.execute(query, parameters)]


def latest_unbilled(database: Database, community: str) -> UnbilledRecord | None:
    query = "SELECT record FROM unbilled WHERE community = ? ORDER BY revision DESC LIMIT 1"
    found = [parsed(UnbilledRecord, text) for (text,) in database.execute(query, (community,))]
    return found[0] if found else None


def member_ids(database: Database, community: str, member: str | None = None) -> dict[int, str]:
    """Map the member numbers used in the table `bills` to member ids."""
    where, parameters = matching(community=community, member=member)
    return dict(database.execute(f"SELECT number, member FROM members WHERE {where}", parameters))


def estimated_spans(
    database: Database,
    community: str,
    first_s: int = 0,
    end_s: int = 2**62,
    member: str | None = None,
) -> list[tuple[str, int, int]]:
    """List the (member, start_s, end_s) of each run of hours whose latest bill is estimated."""
    where, parameters = matching(community=community, member=member)
    ids = member_ids(database, community, member)
    # The unary plus makes SQLite use the index of estimated bills, not a sink's index by member.
    query = (
        "SELECT member_number, start_s FROM bills WHERE estimated = 1 AND start_s >= ? AND "
        f"start_s < ? AND +member_number IN (SELECT number FROM members WHERE {where}) "
        f"AND {LATEST} ORDER BY start_s"
    )
    spans: dict[int, list[list[int]]] = {number: [] for number in ids}
    for number, start_s in database.execute(query, (first_s, end_s, *parameters)):
        if (runs := spans[number]) and runs[-1][1] == start_s:
            runs[-1][1] += HOUR_S
        else:
            runs.append([start_s, start_s + HOUR_S])
    return sorted((ids[number], start, end) for number in spans for start, end in spans[number])


def known_files(database: Database) -> list[str]:
    """Return the digests of the files already loaded into the ledger, oldest first."""
    return [digest for (digest,) in database.execute("SELECT digest FROM files ORDER BY number")]


def parsed(kind: type[_Stored], text: str) -> _Stored:
    try:
        return kind.model_validate_json(text)
    except ValidationError:
        raise DamagedError from None
