"""Documents and payment runs as double-entry bookings, and the list of documents."""

from collections import Counter
from collections.abc import Iterator

from settlement.model.currency import in_currency
from settlement.model.records import InvoiceRecord
from streams.ledger.communities import communities
from streams.ledger.database import Database
from streams.ledger.invoices import invoice_records, payers, payment_run_of
from streams.ledger.queries import Record

JOURNAL_COLUMNS = ["community", "date", "entry", "account", "member", "debit", "credit", "currency"]
INVOICE_COLUMNS = [
    *("community", "number", "kind", "member", "period", "issued", "net", "vat", "gross"),
    *("currency", "cancels", "paid_by", "payment_run"),
]
_MEMBERS, _BANK = "assets:members", "assets:bank"
_ACCOUNTS = {
    "received": "income:energy",
    "supplied": "expenses:energy",
    "deviation": "income:energy",
    "guarantee": "income:energy",
    "membership_fee": "income:fees",
    "meter_fee": "income:fees",
    "income": "expenses:income-paid-out",
    "rounding": "income:rounding",
    "sharing_fee": "liabilities:sharing-fees",
    "levy": "liabilities:levies",
}


def invoice_rows(database: Database, community: str | None) -> Iterator[Record]:
    for listed in communities(database, community):
        paid_by, runs = payers(database, listed.id), payment_run_of(database, listed.id)
        for document in invoice_records(database, listed.id):
            row: Record = vars(document) | {"paid_by": paid_by.get(document.number)}
            row["payment_run"] = runs[document.number][0] if document.number in runs else None
            row["issued"] = document.date
            sums = ("net", "vat", "gross")
            yield row | {n: in_currency(row[f"{n}_micros"], listed.currency) for n in sums}


def journal_rows(database: Database, community: str | None) -> Iterator[Record]:
    """Each entry's debits equal its credits."""
    for listed in communities(database, community):
        runs, paid = payment_run_of(database, listed.id), Counter[tuple[int, str, str]]()
        entries = []
        for document in invoice_records(database, listed.id):
            entries.append(
                (str(document.date), document.number, document.member, _booked(document))
            )
            if document.number in runs:
                paid[*runs[document.number], document.member] += document.gross_micros
        for (run, day, member), micros in sorted(paid.items()):
            entries.append((day, f"payments-{run}", member, {_BANK: micros, _MEMBERS: -micros}))
        for day, entry, member, bookings in sorted(entries, key=lambda entry: entry[:2]):
            for account, micros in bookings.items():
                if micros:
                    sides = [in_currency(abs(micros), listed.currency), None][
                        :: 1 if micros > 0 else -1
                    ]
                    row = (listed.id, day, entry, account, member, *sides, listed.currency)
                    yield dict(zip(JOURNAL_COLUMNS, row, strict=True))


def _booked(document: InvoiceRecord) -> dict[str, int]:
    """A debit is positive."""
    bookings = Counter({_MEMBERS: document.gross_micros})
    for line in document.lines:
        bookings[_ACCOUNTS.get(line.kind, "liabilities:retailers")] -= line.micros
    for tax in document.vat:
        account = "assets:input-vat" if tax.side == "sales" else "liabilities:vat"
        bookings[f"{account}:{100 * tax.vat_rate:.6g}"] -= tax.micros
    return bookings
