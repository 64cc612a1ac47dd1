"""The members' documents, balances and postings as tables."""

from collections.abc import Iterator
from datetime import date
from typing import NamedTuple

from settlement.billing.members.open_items import OpenItems
from settlement.model.currency import in_currency
from settlement.model.postings import SENT, WAITING
from settlement.model.records import InvoiceRecord, PostingRecord
from streams.ledger.communities import communities, member_names
from streams.ledger.database import Database
from streams.ledger.postings import open_items, posting_records
from streams.ledger.queries import Record

INVOICE_COLUMNS = [
    *("community", "number", "kind", "member", "period", "issued", "net", "vat", "gross"),
    *("currency", "cancels", "paid_by", "payment_run"),
]
BALANCE_COLUMNS = [
    "community",
    "member",
    "open",
    "next_run",
    *WAITING,
    "due",
    "unconfirmed",
    "currency",
]
POSTING_COLUMNS = [
    *("community", "number", "date", "kind", "member", "amount", "change", "currency"),
    *("reference", "documents", "refers_to", "run", "line", "matched_by"),
]


class Movement(NamedTuple):
    """A line of a member's account statement."""

    date: date
    kind: str  # of the document or the posting
    reference: str
    micros: int


def movements(items: OpenItems, documents: list[InvoiceRecord]) -> dict[str, list[Movement]]:
    """Return what has changed each member's balance, by date. What was undone is left out."""
    found: dict[str, list[Movement]] = {member: [] for member in items.accounts}
    for d in documents:
        kind = "cancellation" if d.cancels else d.kind
        found.setdefault(d.member, []).append(Movement(d.date, kind, d.number, d.gross_micros))
    for status in items.statuses.values():
        record, is_undone = status.record, "reversal" in status.followed_by
        if record.member and record.change_micros and not (is_undone or record.kind == "reversal"):
            reference = record.reference or " ".join(record.documents[:4])
            found[record.member].append(
                Movement(record.date, record.kind, reference, record.change_micros)
            )
    return {member: sorted(own, key=lambda line: line.date) for member, own in found.items()}


def unconfirmed(items: OpenItems) -> Iterator[PostingRecord]:
    """Yield the payments that runs have sent, and that are not confirmed, returned or void."""
    return (status.record for status in items.standing(*SENT) if not status.followed_by)


def invoice_rows(database: Database, community: str | None) -> Iterator[Record]:
    for info in communities(database, community):
        items, documents = open_items(database, info.id)
        paid_by = {s.record.documents[0]: s.record.paid_by for s in items.standing("rendered")}
        sent = (s.record for s in items.standing(*SENT) if "void" not in s.followed_by)
        runs = {number: payment.run for payment in sent for number in payment.documents}
        for document in sorted(documents, key=lambda document: document.number):
            row: Record = vars(document) | {"paid_by": paid_by.get(document.number)}
            row |= {"payment_run": runs.get(document.number), "issued": document.date}
            sums = ("net", "vat", "gross")
            yield row | {n: in_currency(row[f"{n}_micros"], info.currency) for n in sums}


def balance_rows(database: Database, community: str | None) -> Iterator[Record]:
    for info in communities(database, community):
        items = open_items(database, info.id)[0]
        on_its_way = dict.fromkeys({*member_names(database, info.id), *items.accounts}, 0)
        for payment in unconfirmed(items):
            on_its_way[payment.member or ""] += payment.micros
        for member in sorted(on_its_way):
            account = items.account(member)
            money = account.waiting()
            money["next_run"] = account.open_micros - sum(money.values())
            money |= {"open": account.open_micros, "unconfirmed": on_its_way[member]}
            row: Record = {
                name: in_currency(micros, info.currency) for name, micros in money.items()
            }
            row["due"] = min((item.due for item in account.asked), default=None)
            yield row | {"community": info.id, "member": member, "currency": info.currency}


def posting_rows(database: Database, community: str | None) -> Iterator[Record]:
    for info in communities(database, community):
        yield from (
            posting_row(record, info.currency) for record in posting_records(database, info.id)
        )


def posting_row(record: PostingRecord, currency: str) -> Record:
    amount, change = (in_currency(m, currency) for m in (record.micros, record.change_micros))
    row = vars(record) | {"amount": amount, "change": change, "currency": currency}
    return row | {"documents": " ".join(record.documents)}
