"""The ledger as CSV."""

import csv
from collections.abc import Callable, Iterable, Iterator
from typing import TextIO

from settlement.model.clock import utc_text
from settlement.model.currency import in_currency
from settlement.model.records import BillingRecord, RejectedRecord, StatementRecord
from streams.ledger.communities import communities
from streams.ledger.database import Database
from streams.ledger.queries import (
    Record,
    billing_records,
    coalition_seats,
    latest_statements,
    latest_unbilled,
    rejected_records,
    restatement_records,
)

_MONEY = ("energy", "guarantee", "fees", "adjustment", "vat", "amount", "alone", "saving")
_ENERGY = ("grid_import", "grid_export", "shared_in", "shared_out")
_STATEMENT_COLUMNS = [
    *("community", "period", "member", *_MONEY, "status", "currency", "revision"),
    *(f"{name}_kwh" for name in _ENERGY),
    *("hours", "estimated_hours", "note"),
]
_RESTATEMENT_COLUMNS = [
    *("community", "number", "period", "member", "before", "after", "difference", "fees"),
    *("currency", "adjusted", "bills", "reason"),
]
_UNBILLED_COLUMNS = ["community", "member", "meter", "start", "end", "cause"]


def _restatement_rows(database: Database, community: str | None) -> Iterator[Record]:
    for record in restatement_records(database, community):
        money = {
            "before": record.before_micros,
            "after": record.after_micros,
            "difference": record.after_micros - record.before_micros,
            "fees": record.fees_micros,
        }
        row = record.model_dump(exclude={"revisions"}) | {"adjusted": str(record.adjusted).lower()}
        yield row | {name: in_currency(micros, record.currency) for name, micros in money.items()}


def _unbilled_rows(database: Database, community: str | None) -> Iterator[Record]:
    """What is unbilled now."""
    for name in [community] if community else [listed.id for listed in communities(database)]:
        record = latest_unbilled(database, name)
        for span in record.spans if record else ():
            start, end = (utc_text(int(at.timestamp())) for at in (span.start, span.end))
            yield span.model_dump() | {"community": name, "start": start, "end": end}


EXPORTS: dict[str, tuple[list[str], Callable[[Database, str | None], Iterator[Record]]]] = {
    "billing": (list(BillingRecord.model_fields), lambda d, c: billing_records(d, community=c)),
    "coalitions": (["window_start", "coalition", "member"], coalition_seats),
    "rejected": (list(RejectedRecord.model_fields), rejected_records),
    "statements": (_STATEMENT_COLUMNS, lambda d, c: map(in_units, latest_statements(d, c))),
    "restatements": (_RESTATEMENT_COLUMNS, _restatement_rows),
    "unbilled": (_UNBILLED_COLUMNS, _unbilled_rows),
}
_USERS_TEXT = {"id", "community", "member", "meter", "source", "reason", "payload"}
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_csv(columns: list[str], records: Iterable[Record], target: TextIO) -> None:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    writer = csv.writer(target, lineterminator="\n")
    writer.writerow(columns)
    texts = [place for place, name in enumerate(columns) if name in _USERS_TEXT]
    for record in records:
        row = [record[name] for name in columns]
        for place in texts:
            if row[place] and row[place].startswith(_FORMULA_STARTS):
                row[place] = f"'{row[place]}"
        writer.writerow(row)


def write_statements(statements: Iterable[StatementRecord], target: TextIO) -> None:
    write_csv(_STATEMENT_COLUMNS, map(in_units, statements), target)


def in_units(statement: StatementRecord) -> Record:
    row = statement.model_dump()
    row |= {name: in_currency(row[f"{name}_micros"], statement.currency) for name in _MONEY}
    return row | {f"{name}_kwh": f"{row[f'{name}_wh'] / 1000:.3f}" for name in _ENERGY}
