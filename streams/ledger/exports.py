"""Export the ledger's records as CSV."""

import csv
import io
from collections.abc import Callable, Iterable, Iterator
from typing import TextIO

from settlement.model.currency import as_price, in_currency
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
from streams.ledger.reports import members
from streams.ledger.reports.account import ENTRIES, accounts_of
from streams.ledger.reports.journal import JOURNAL_COLUMNS, journal_rows
from streams.ledger.reports.setpoints import SETPOINT_COLUMNS, setpoint_records

_MONEY = ("energy", "guarantee", "fees", "adjustment", "vat", "amount", "alone", "saving")
_ENERGY = ("grid_import", "grid_export", "shared_in", "shared_out")
FORMAT_1_COLUMNS = [
    *("community", "period", "member", *_MONEY, "status", "currency", "revision"),
    *(f"{name}_kwh" for name in _ENERGY),
    *("hours", "estimated_hours", "note"),
]
_ADDED_MONEY = ("due", "retailer", "net_saving")
_STATEMENT_COLUMNS = [*FORMAT_1_COLUMNS, *_ADDED_MONEY, "simulated"]
_LINE_COLUMNS = [
    *("community", "period", "member", "for_period", "kind", "side", "name", "meter", "asset"),
    *("kwh", "price", "vat_rate", "base", "due", "currency"),
]
_ACCOUNT_COLUMNS = [
    *("community", "period", "due", *(name for name in ENTRIES if name != "vat_cost")),
    # It was added later, so it goes where it moves no other column.
    *("income", "result", "imbalance_kwh", "currency", "vat_cost"),
]
_RESTATEMENT_COLUMNS = [
    *("community", "number", "period", "member", "before", "after", "difference", "fees"),
    *("currency", "adjusted", "bills", "reason", "due_difference"),
]
_UNBILLED_COLUMNS = ["community", "member", "meter", "start", "end", "cause"]


def _restatement_rows(database: Database, community: str | None) -> Iterator[Record]:
    for record in restatement_records(database, community):
        money = {
            "before": record.before_micros,
            "after": record.after_micros,
            "difference": record.after_micros - record.before_micros,
            "fees": record.fees_micros,
            "due_difference": record.due_change_micros,
        }
        row = record.model_dump(exclude={"revisions"}) | {"adjusted": str(record.adjusted).lower()}
        yield row | {name: in_currency(micros, record.currency) for name, micros in money.items()}


def _line_rows(database: Database, community: str | None) -> Iterator[Record]:
    for statement in latest_statements(database, community):
        common = statement.model_dump(include={"community", "period", "member", "currency"})
        for line in statement.lines:
            yield {
                **line.model_dump(),
                **common,
                "for_period": line.period,
                "kwh": None if line.wh is None else f"{line.wh / 1000:.3f}",
                "price": None if line.price_micros is None else as_price(line.price_micros),
                "base": in_currency(line.base_micros, statement.currency),
                "due": in_currency(line.micros, statement.currency),
            }


def _account_rows(database: Database, community: str | None) -> Iterator[Record]:
    for account in accounts_of(latest_statements(database, community)):
        row: Record = account.model_dump() | {"imbalance_kwh": f"{account.imbalance_wh / 1000:.3f}"}
        money = account.entries | {n: row[f"{n}_micros"] for n in ("due", "income", "result")}
        yield row | {name: in_currency(micros, account.currency) for name, micros in money.items()}


def _unbilled_rows(database: Database, community: str | None) -> Iterator[Record]:
    """Yield the spans that are currently unbilled, from each community's latest record."""
    for name in [community] if community else [info.id for info in communities(database)]:
        record = latest_unbilled(database, name)
        for span in record.spans if record else ():
            yield span.model_dump(mode="json") | {"community": name}


EXPORTS: dict[str, tuple[list[str], Callable[[Database, str | None], Iterator[Record]]]] = {
    "billing": (list(BillingRecord.model_fields), lambda d, c: billing_records(d, community=c)),
    "coalitions": (["window_start", "coalition", "member"], coalition_seats),
    "rejected": (list(RejectedRecord.model_fields), rejected_records),
    "statements": (_STATEMENT_COLUMNS, lambda d, c: map(in_units, latest_statements(d, c))),
    "lines": (_LINE_COLUMNS, _line_rows),
    "account": (_ACCOUNT_COLUMNS, _account_rows),
    "invoices": (members.INVOICE_COLUMNS, members.invoice_rows),
    "balances": (members.BALANCE_COLUMNS, members.balance_rows),
    "postings": (members.POSTING_COLUMNS, members.posting_rows),
    "journal": (JOURNAL_COLUMNS, journal_rows),
    "setpoints": (SETPOINT_COLUMNS, setpoint_records),
    "restatements": (_RESTATEMENT_COLUMNS, _restatement_rows),
    "unbilled": (_UNBILLED_COLUMNS, _unbilled_rows),
}
_USERS_TEXT = {
    *("id", "community", "member", "meter", "source", "reason", "payload", "name", "asset"),
    *("reference", "text", "iban", "suggestion"),
}
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_csv(columns: list[str], records: Iterable[Record], target: TextIO) -> None:
    """Write records as CSV, with an apostrophe before text that a spreadsheet would execute."""
    writer = csv.writer(target, lineterminator="\n")
    writer.writerow(columns)
    texts = [place for place, name in enumerate(columns) if name in _USERS_TEXT]
    for record in records:
        row = [record[name] for name in columns]
        for place in texts:
            if row[place] and row[place].startswith(_FORMULA_STARTS):
                row[place] = f"'{row[place]}"
        writer.writerow(row)


def csv_text(columns: list[str], records: Iterable[Record]) -> str:
    write_csv(columns, records, text := io.StringIO())
    return text.getvalue()


def statements_csv(statements: Iterable[StatementRecord]) -> str:
    return csv_text(_STATEMENT_COLUMNS, map(in_units, statements))


def in_units(statement: StatementRecord) -> Record:
    row = statement.model_dump(exclude={"lines"})
    row["simulated"] = str(statement.simulated).lower()
    for name in (*_MONEY, *_ADDED_MONEY):
        micros = row[f"{name}_micros"]
        row[name] = None if micros is None else in_currency(micros, statement.currency)
    return row | {f"{name}_kwh": f"{row[f'{name}_wh'] / 1000:.3f}" for name in _ENERGY}
