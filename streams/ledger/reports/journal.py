"""Documents and postings as double-entry bookings."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from datetime import date
from typing import NamedTuple

from settlement.billing.members.open_items import OpenItems
from settlement.model.currency import in_currency
from settlement.model.invoicing import months_in
from settlement.model.postings import BY_HAND, SENT
from settlement.model.records import InvoiceLine, InvoiceRecord, PostingRecord
from streams.ledger.communities import communities
from streams.ledger.database import Database
from streams.ledger.postings import open_items
from streams.ledger.queries import Record
from streams.ledger.reports import chart_of_accounts as chart

JOURNAL_COLUMNS = [
    *("community", "date", "entry", "account", "member", "debit", "credit", "currency", "period")
]


class Booking(NamedTuple):
    date: date
    entry: str  # the bookings of one entry add up to zero
    account: str
    member: str
    period: str  # what it is for; a movement of money has its own month
    micros: int  # a debit is positive


def journal(items: OpenItems, documents: list[InvoiceRecord]) -> list[Booking]:
    """Return all bookings by date. A posting that has been undone is left out."""
    bookings = [booking for document in documents for booking in _of_document(document)]
    bookings += _of_postings(items)
    bookings += _opening(items, bookings)
    sums = Counter[tuple[date, str, str, str, str]]()
    for booking in bookings:
        sums[booking[:-1]] += booking.micros
    return sorted(
        (Booking(*key, micros) for key, micros in sums.items() if micros), key=lambda b: b[:2]
    )


def journal_rows(database: Database, community: str | None) -> Iterator[Record]:
    for info in communities(database, community):
        yield from as_rows(journal(*open_items(database, info.id)), info.id, info.currency)


def as_rows(bookings: Iterable[Booking], community: str, currency: str) -> Iterator[Record]:
    for booking in bookings:
        amount = in_currency(abs(booking.micros), currency)
        debit, credit = (amount, None) if booking.micros > 0 else (None, amount)
        row = booking._asdict() | {"date": str(booking.date), "debit": debit, "credit": credit}
        yield row | {"community": community, "currency": currency}


def last_closing_balance(
    items: OpenItems, bookings: list[Booking], until: date = date.max
) -> tuple[date, int, int] | None:
    """Return the last statement's day, its closing balance, and the journal's on that day."""
    offsets = _offsets(items, bookings)
    if (day := max((day for day in offsets if day <= until), default=None)) is None:
        return None
    booked = sum(b.micros for b in bookings if b.account == chart.BANK and b.date <= day)
    return day, booked + min(offsets[day], key=abs), booked


def period_of(line: InvoiceLine, document: InvoiceRecord) -> str:
    """Return what a line is for: its document's period, or the earlier month that it corrects."""
    return document.period if line.period in months_in(document.period) else line.period


def _of_document(document: InvoiceRecord) -> Iterator[Booking]:
    def booking(account: str, micros: int, period: str = document.period) -> Booking:
        return Booking(document.date, document.number, account, document.member, period, micros)

    yield booking(chart.MEMBERS, document.gross_micros)
    for line in document.lines:
        yield booking(chart.account_of(line).name, -line.micros, period_of(line, document))
    for tax in chart.taxes_of(document):
        yield booking(chart.account_of(tax).name, -tax.micros)


def _of_postings(items: OpenItems) -> Iterator[Booking]:
    kinds = (*SENT, *BY_HAND, "void", "opening", "written_off", "bank_line", "set_aside")
    for status in items.standing(*kinds):
        record, day = status.record, status.record.date
        debited, credited = _accounts(record)
        entry = f"payments-{record.run}" if record.kind in SENT else f"posting-{record.number}"
        # A payment that was recorded by hand is booked with its line, once a statement has that.
        line = record.number if record.kind == "bank_line" else record.line
        if seen := status.followed_by.get("seen"):
            line = items.status(seen).record.line
        if line:
            entry, day = f"bank-{line}", items.status(line).record.date
            debited = debited if record.kind == "bank_line" else chart.UNMATCHED
        for account, micros in ((debited, record.micros), (credited, -record.micros)):
            member = record.member if account not in (chart.BANK, chart.UNMATCHED) else None
            yield Booking(day, entry, account, member or "", f"{day:%Y-%m}", micros)


def _accounts(record: PostingRecord) -> tuple[str, str]:
    """Return the accounts that a positive amount is debited and credited to."""
    match record.kind:
        case "debit" | "transfer" | "void":
            return chart.CLEARING, chart.MEMBERS
        case "confirmed":
            return chart.BANK, chart.CLEARING
        case "opening":
            return chart.MEMBERS, chart.OPENING
        case "written_off":
            return chart.WRITTEN_OFF if record.micros > 0 else chart.OTHER_INCOME, chart.MEMBERS
        case "bank_line":
            return chart.BANK, chart.UNMATCHED
        case "set_aside" if record.booked_as == "other":
            return (
                chart.UNMATCHED,
                chart.OTHER_INCOME if record.micros > 0 else chart.OTHER_EXPENSES,
            )
        case "set_aside":
            return chart.UNMATCHED, chart.BANK_FEES if record.booked_as == "fee" else chart.BANK
    return chart.BANK, chart.MEMBERS


def _opening(items: OpenItems, bookings: list[Booking]) -> Iterator[Booking]:
    """Book what the bank account held at first, going by the earliest closing balance."""
    if offsets := _offsets(items, bookings):
        # A day may have several statements. Its last agrees with those of the other days.
        agreeing = Counter(offset for own in offsets.values() for offset in set(own))
        micros = max(offsets[min(offsets)], key=agreeing.__getitem__)
        day = min([*offsets, *(b.date for b in bookings if b.account == chart.BANK)])
        for account, sign in ((chart.BANK, 1), (chart.OPENING, -1)):
            yield Booking(day, "bank-0", account, "", f"{day:%Y-%m}", sign * micros)


def _offsets(items: OpenItems, bookings: list[Booking]) -> dict[date, list[int]]:
    """Return, by day, how far each closing balance lies above the journal's bank account."""
    moved, closings = Counter[date](), defaultdict[date, list[int]](list)
    for booking in bookings:
        moved[booking.date] += booking.micros * (booking.account == chart.BANK)
    for status in items.standing("bank_balance"):
        closings[status.record.date].insert(0, status.record.micros)
    total, offsets = 0, {}
    for day in sorted({*moved, *closings}):
        total += moved[day]
        if day in closings:
            offsets[day] = [micros - total for micros in closings[day]]
    return offsets
