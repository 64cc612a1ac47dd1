"""Documents and payment runs as double-entry bookings, and the list of documents."""

from collections import Counter
from collections.abc import Iterator

from settlement.model.currency import in_currency
from settlement.model.records import InvoiceRecord
from streams.ledger.communities import communities
from streams.ledger.database import Database
from streams.ledger.invoices import document_runs, invoice_records, payment_routes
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
    "battery_reward": "income:energy",
    "membership_fee": "income:fees",
    "meter_fee": "income:fees",
    "income": "expenses:income-paid-out",
    "rounding": "income:rounding",
    "sharing_fee": "liabilities:sharing-fees",
    "levy": "liabilities:levies",
}


def invoice_rows(database: Database, community: str | None) -> Iterator[Record]:
    for info in communities(database, community):
        paid_by, runs = payment_routes(database, info.id), document_runs(database, info.id)
        for document in invoice_records(database, info.id):
            row: Record = vars(document) | {"paid_by": paid_by.get(document.number)}
            row["payment_run"] = runs[document.number][0] if document.number in runs else None
            row["issued"] = document.date
            sums = ("net", "vat", "gross")
            yield row | {n: in_currency(row[f"{n}_micros"], info.currency) for n in sums}


def journal_rows(database: Database, community: str | None) -> Iterator[Record]:
    """Yield the journal's postings for documents and payment runs. Each entry balances."""
    for info in communities(database, community):
        runs, paid = document_runs(database, info.id), Counter[tuple[int, str, str]]()
        entries = []
        for document in invoice_records(database, info.id):
            entries.append(
                (str(document.date), document.number, document.member, _postings(document))
            )
            if document.number in runs:
                paid[*runs[document.number], document.member] += document.gross_micros
        for (run, day, member), micros in sorted(paid.items()):
            entries.append((day, f"payments-{run}", member, {_BANK: micros, _MEMBERS: -micros}))
        for day, entry, member, bookings in sorted(entries, key=lambda entry: entry[:2]):
            for account, micros in bookings.items():
                if micros:
                    amount = in_currency(abs(micros), info.currency)
                    sides = (amount, None) if micros > 0 else (None, amount)
                    row = (info.id, day, entry, account, member, *sides, info.currency)
                    yield dict(zip(JOURNAL_COLUMNS, row, strict=True))


def _postings(document: InvoiceRecord) -> dict[str, int]:
    """Return a document's postings in micros by account, with debits positive."""
    bookings = Counter({_MEMBERS: document.gross_micros})
    for line in document.lines:
        bookings[_ACCOUNTS.get(line.kind, "liabilities:retailers")] -= line.micros
    for tax in document.vat:
        account = "assets:input-vat" if tax.side == "sales" else "liabilities:vat"
        bookings[f"{account}:{100 * tax.vat_rate:.6g}"] -= tax.micros
    return bookings
