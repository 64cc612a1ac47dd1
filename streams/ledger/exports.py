"""The ledger as CSV."""

import csv
from collections.abc import Callable, Iterable, Iterator
from typing import TextIO

from settlement.model.currency import in_currency
from settlement.model.records import BillingRecord, RejectedRecord, StatementRecord
from streams.ledger.database import Database
from streams.ledger.queries import (
    Record,
    billing_records,
    coalition_seats,
    latest_statements,
    rejected_records,
)

_MONEY = ("energy", "guarantee", "fees", "adjustment", "vat", "amount", "alone", "saving")
_ENERGY = ("grid_import", "grid_export", "shared_in", "shared_out")
_STATEMENT_COLUMNS = [
    *("community", "period", "member", *_MONEY, "status", "currency", "revision"),
    *(f"{name}_kwh" for name in _ENERGY),
    *("hours", "estimated_hours", "note"),
]
EXPORTS: dict[str, tuple[list[str], Callable[[Database, str | None], Iterator[Record]]]] = {
    "billing": (list(BillingRecord.model_fields), lambda d, c: billing_records(d, community=c)),
    "coalitions": (["window_start", "coalition", "member"], coalition_seats),
    "rejected": (list(RejectedRecord.model_fields), rejected_records),
    "statements": (_STATEMENT_COLUMNS, lambda d, c: map(in_units, latest_statements(d, c))),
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
