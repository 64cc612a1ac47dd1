"""Write what a bookkeeper or an auditor needs of one year."""

import re
from collections import Counter
from collections.abc import Iterator
from datetime import date, timedelta
from pathlib import Path

from settlement.model.currency import in_currency
from settlement.model.faults import abridged
from settlement.model.records import InvoiceRecord
from streams.errors import InputError
from streams.invoicing.bank.lines import unexplained
from streams.ledger.exports import csv_text
from streams.ledger.postings import attachment, file_name
from streams.ledger.queries import Record
from streams.ledger.reports import chart_of_accounts as chart
from streams.ledger.reports.journal import (
    JOURNAL_COLUMNS,
    Booking,
    as_rows,
    journal,
    last_closing_balance,
)
from streams.services.accounts import write_account_statements
from streams.services.bookkeeping import Bookkeeping
from streams.services.location import Location
from streams.services.parties import Parties, register_for
from streams.services.reconciling import gaps_in_statements
from streams.system.files import make_folder, replace_file

_RESULT = ("income:", "expenses:")


def write_year_end(
    location: Location, year: int | str, parties: Parties | None = None, out: Path | None = None
) -> tuple[list[Path], list[str]]:
    """Write the year's tables, journal and PDFs into a folder. Returns the files, and warnings."""
    if not re.fullmatch(r"2[01]\d\d", str(year)):
        raise InputError("write one such as 2026", field="year")
    books, first, last = Bookkeeping.at(location), date(int(year), 1, 1), date(int(year), 12, 31)
    register = parties and register_for(books.location, parties)
    folder, currency = out or books.folders["year-end"] / str(year), books.community.currency
    bookings = journal(books.items, books.documents)
    of_year = [booking for booking in bookings if first <= booking.date <= last]
    tables = {
        "income-and-expenses.csv": _result_rows(bookings, int(year)),
        "vat.csv": _vat_rows([d for d in books.documents if d.date.year == int(year)]),
        "balances.csv": _balance_rows(bookings, first, last),
    }
    contents: dict[str, str | bytes] = {
        name: _as_csv(*table, currency) for name, table in tables.items()
    }
    contents["journal.csv"] = csv_text(
        JOURNAL_COLUMNS, as_rows(of_year, books.community.id, currency)
    )
    contents["journal.beancount"] = "".join(_beancount(books, bookings, last))
    make_folder(folder / "invoices")
    for name, content in contents.items():
        replace_file(folder / name, content)
    written, lost = [folder / name for name in contents], []
    with books.location.reading() as (database, _):
        for posting in (
            s.record for s in books.items.standing("rendered") if s.record.date.year == int(year)
        ):
            if pdf := attachment(database, posting):
                written.append(folder / "invoices" / file_name(posting))
                replace_file(written[-1], pdf)
            else:
                lost += posting.documents
    if register:
        books.folders["accounts"] = folder / "accounts"
        members = [m for m, account in sorted(books.items.accounts.items()) if not account.erased]
        written += write_account_statements(books, register, members, str(year)).values()
    warnings = [f"the ledger has no PDF of {abridged(lost, 5)}"] * bool(lost)
    if waiting := sum(part.date <= last for part in unexplained(books.items, {})):
        warnings.append(f"bank lines that are still unmatched: {waiting}")
    return written, [*warnings, *gaps_in_statements(books)]


_Table = tuple[list[str], list[list[object]]]  # whole numbers in it are micros


def _as_csv(columns: list[str], rows: list[list[object]], currency: str) -> str:
    def in_units(row: list[object]) -> Record:
        cells = (in_currency(cell, currency) if isinstance(cell, int) else cell for cell in row)
        return dict(zip(columns, cells, strict=True)) | {"currency": currency}

    return csv_text([*columns, "currency"], map(in_units, rows))


def _result_rows(bookings: list[Booking], year: int) -> _Table:
    """Income is positive. December is invoiced in January, so the year can be taken in two ways."""
    dated, served = Counter[str](), Counter[str]()
    for booking in (b for b in bookings if b.account.startswith(_RESULT)):
        dated[booking.account] -= booking.micros * (booking.date.year == year)
        served[booking.account] -= booking.micros * booking.period.startswith(str(year))
    accounts = sorted(
        (a for a in dated if dated[a] or served[a]), key=lambda a: (a.startswith("e"), a)
    )
    rows: list[list[object]] = [[account, dated[account], served[account]] for account in accounts]
    return ["account", "dated_in_year", "for_year"], [
        *rows,
        ["result", dated.total(), served.total()],
    ]


def _vat_rows(documents: list[InvoiceRecord]) -> _Table:
    """VAT is positive where the community owes it. A reverse charge has only its base."""
    bases, taxes = Counter[tuple[str, str, str]](), Counter[tuple[str, str, str]]()
    for document in documents:
        when = f"{document.date:%Y-%m}", document.period
        for tax in chart.taxes_of(document):
            bases[*when, chart.account_of(tax).name] += tax.base_micros
            taxes[*when, chart.account_of(tax).name] += tax.micros
        for line in (line for line in document.lines if line.reverse_charge):
            bases[*when, "reverse charge"] += line.micros
    return ["issued_in", "period", "account", "base", "vat"], [
        [*k, bases[k], taxes.get(k)] for k in sorted(bases)
    ]


def _balance_rows(bookings: list[Booking], first: date, last: date) -> _Table:
    opening, closing = Counter[tuple[str, str]](), Counter[tuple[str, str]]()
    for b in (b for b in bookings if b.date <= last and not b.account.startswith(_RESULT)):
        key = b.account, b.member if b.account == chart.MEMBERS else ""
        opening[key] += b.micros * (b.date < first)
        closing[key] += b.micros
    keys = sorted(key for key in closing if opening[key] or closing[key])
    return ["account", "member", "opening", "closing"], [[*k, opening[k], closing[k]] for k in keys]


def _beancount(books: Bookkeeping, bookings: list[Booking], last: date) -> Iterator[str]:
    """Yield the journal from its beginning, and assert the bank's last closing balance."""
    currency, entry = books.community.currency, None
    shown = [booking for booking in bookings if booking.date <= last]
    closing = last_closing_balance(books.items, bookings, last)
    begin = min([last, *(b.date for b in shown[:1]), *(closing[:1] if closing else ())])
    for account in sorted({chart.BANK, *(booking.account for booking in shown)}):
        yield f"{begin} open {_beancount_name(account)}\n"
    for b in shown:
        if entry != (entry := (b.date, b.entry)):
            yield f'\n{b.date} * "{b.entry}"\n'
        yield f"  {_beancount_name(b.account)}  {in_currency(b.micros, currency)} {currency}\n"
        yield f'    period: "{b.period}"\n'
        quoted = b.member.replace("\\", "\\\\").replace('"', '\\"')
        yield f'    member: "{quoted}"\n' * bool(b.member)
    if closing:
        amount = f"{in_currency(closing[1], currency)} ~ 0 {currency}"
        yield f"\n{closing[0] + timedelta(days=1)} balance {_beancount_name(chart.BANK)} {amount}\n"


def _beancount_name(account: str) -> str:
    return account.title().replace(".", "-")
