"""Read a community's postings, and keep the files and bank texts that belong to them."""

import hashlib
import re
from collections import defaultdict
from collections.abc import Iterator
from datetime import date
from typing import Any
from urllib.parse import quote

from settlement.billing.members.open_items import OpenItems
from settlement.model.postings import SENT, Posting, PostingKind
from settlement.model.records import InvoiceRecord, PostingRecord
from streams.ledger.database import Database
from streams.ledger.invoices import in_order_of_issue, invoice_records
from streams.ledger.queries import matching, parsed


def posting_records(
    database: Database, community: str, kind: PostingKind | None = None, member: str | None = None
) -> list[PostingRecord]:
    """Return the postings in order. A ledger of format 2 has those that it will be migrated to."""
    if unmigrated := postings_of_format_2(database, community):
        items = OpenItems.of(in_order_of_issue(invoice_records(database, community)), [])
        records = [items.add(posting, community) for posting in unmigrated]
        return [r for r in records if kind in (None, r.kind) and member in (None, r.member)]
    where, parameters = matching(community=community, kind=kind, member=member)
    query = f"SELECT record FROM postings WHERE {where} ORDER BY number"
    return [parsed(PostingRecord, text) for (text,) in database.execute(query, parameters)]


def balances(database: Database, community: str, member: str | None = None) -> dict[str, int]:
    """Return what is open by member, in micros. For one member, it reads only its records."""
    sums = defaultdict[str, int](int)
    for document in invoice_records(database, community, member):
        sums[document.member] += document.gross_micros
    for posting in posting_records(database, community, member=member):
        if posting.member:
            sums[posting.member] += posting.change_micros
    return dict(sorted(sums.items()))


def postings_after(database: Database, community: str, number: int) -> list[PostingRecord]:
    query = "SELECT record FROM postings WHERE community = ? AND number > ? ORDER BY number"
    return [parsed(PostingRecord, text) for (text,) in database.execute(query, (community, number))]


def open_items(database: Database, community: str) -> tuple[OpenItems, list[InvoiceRecord]]:
    """Return the accounts, and the documents in order of issue."""
    documents = in_order_of_issue(invoice_records(database, community))
    return OpenItems.of(documents, posting_records(database, community)), documents


def rendered(database: Database, community: str, member: str | None) -> dict[str, PostingRecord]:
    """Map the number of each document that has been rendered to the posting that says so."""
    return {r.documents[0]: r for r in posting_records(database, community, "rendered", member)}


def link_generations(database: Database, community: str) -> dict[str, int]:
    """Count how often each member's dashboard link has been revoked, omitting counts of zero."""
    counts = defaultdict[str, int](int)
    for record in posting_records(database, community, "link_revoked"):
        counts[record.member or ""] += 1
    return dict(counts)


def file_name(posting: Posting) -> str:
    """Return the name of the PDF or the payment file whose digest a posting has."""
    if posting.kind == "announced":
        return notice_name(posting.member or "", posting.reference)
    return (
        f"{posting.run:04}-{posting.kind}s.xml"
        if posting.kind in SENT
        else f"{posting.documents[0]}.pdf"
    )


def notice_name(member: str, reference: str) -> str:
    """Return the name of the PDF that announces a run's debit."""
    return f"notice-{quote(member, safe='')[:150]}-{quote(reference, safe='')[:50]}.pdf"


def store_attachment(database: Database, community: str, name: str, content: bytes) -> str:
    """Store a file before the posting that names it, and return its digest."""
    digest = hashlib.sha256(content).hexdigest()
    insert = "INSERT INTO attachments VALUES (?, ?, ?, 0, ?) ON CONFLICT DO NOTHING"
    database.execute(insert, (community, digest, name, content))
    return digest


def attachment(database: Database, posting: PostingRecord) -> bytes | None:
    """Return the file that a posting names, unless it is erased or was lost with a sink."""
    query = "SELECT content FROM attachments WHERE community = ? AND sha256 = ?"
    key = posting.sha256
    rows = list(database.execute(query, (posting.community, key)))
    if not rows and posting.kind in SENT:
        query = f"SELECT {posting.kind}s FROM payment_runs WHERE community = ? AND run = ?"
        rows = list(database.execute(query, (posting.community, posting.run)))
    elif not rows and posting.kind == "rendered":
        query = "SELECT pdf FROM drawn WHERE community = ? AND number = ?"
        rows = list(database.execute(query, (posting.community, posting.documents[0])))
    contents = (bytes(content) for (content,) in rows if isinstance(content, bytes | memoryview))
    return next((c for c in contents if hashlib.sha256(c).hexdigest() == posting.sha256), None)


def delete_attachment(database: Database, posting: PostingRecord) -> None:
    community, name = posting.community, file_name(posting)
    database.execute("DELETE FROM attachments WHERE community = ? AND name = ?", (community, name))
    if posting.kind in SENT:
        update = f"UPDATE payment_runs SET {posting.kind}s = NULL WHERE community = ? AND run = ?"
        database.execute(update, (community, posting.run))
    elif posting.kind == "rendered":
        delete = "DELETE FROM drawn WHERE community = ? AND number = ?"
        database.execute(delete, (community, posting.documents[0]))


def stored_digests(database: Database, community: str) -> set[str]:
    queries = (f"SELECT sha256 FROM {t} WHERE community = ?" for t in ("attachments", "drawn"))
    return {digest for query in queries for (digest,) in database.execute(query, (community,))}


def is_unwritten(database: Database, payment: PostingRecord) -> bool:
    """Tell whether a payment's file is stored, and has never been handed out."""
    query = "SELECT 1 FROM {} WHERE community = ? AND {} = ? AND written = 0"
    places = ("attachments", "sha256", payment.sha256), ("payment_runs", "run", payment.run)
    return any(
        list(database.execute(query.format(table, column), (payment.community, key)))
        for table, column, key in places
    )


def note_written(database: Database, posting: PostingRecord) -> None:
    update = "UPDATE {} SET written = 1 WHERE community = ? AND {} = ?"
    database.execute(update.format("attachments", "name"), (posting.community, file_name(posting)))
    database.execute(update.format("payment_runs", "run"), (posting.community, posting.run))


def faults_of_attachments(database: Database) -> Iterator[str]:
    queries = (
        "SELECT name, sha256, content FROM attachments",
        "SELECT number, sha256, pdf FROM drawn",
    )
    for name, digest, content in (row for query in queries for row in database.execute(query)):
        if not isinstance(content, bytes) or hashlib.sha256(content).hexdigest() != digest:
            yield f"the ledger's copy of {name}: its checksum differs from the issued file's"
            return


def postings_of_format_2(database: Database, community: str) -> list[Posting]:
    """Return what format 2 kept in tables of its own, if the community has no posting yet."""

    def rows(columns: str, table: str, rest: str = "") -> list[Any]:
        query = f"SELECT {columns} FROM {table} WHERE community = ? {rest}"
        return list(database.execute(query, (community,)))

    if rows("1", "postings", "LIMIT 1") or not (
        rows("1", "drawn", "LIMIT 1") or rows("1", "links")
    ):
        return []
    documents = {d.number: d for d in in_order_of_issue(invoice_records(database, community))}
    drawn = {number: rest for number, *rest in rows("number, paid_by, due_date, sha256", "drawn")}
    fields: list[dict[str, Any]] = [
        {"kind": "rendered", "date": d.date, "member": d.member, "documents": [number]}
        | dict(zip(("paid_by", "due", "sha256"), drawn[number], strict=True))
        for number, d in documents.items()
        if number in drawn
    ]
    paid = defaultdict[int, dict[str, list[InvoiceRecord]]](lambda: defaultdict(list))
    for number, run in rows("number, run", "payments", "ORDER BY number"):
        if number in documents:
            paid[run][documents[number].member].append(documents[number])
    for run, day, *files in rows("run, date, debits, transfers", "payment_runs", "ORDER BY run"):
        for member, own in sorted(paid[run].items()):
            if micros := sum(document.gross_micros for document in own):
                xml, numbers = bytes(files[micros < 0] or b""), [d.number for d in own]
                batch = re.search(rb"<MsgId>(.+?)<", xml)
                fields.append(
                    {"kind": SENT[micros < 0], "date": day, "member": member, "micros": micros}
                    | {"documents": numbers, "reference": numbers[0], "run": run}
                    | {
                        "batch": batch and batch[1].decode(),
                        "sha256": hashlib.sha256(xml).hexdigest(),
                    }
                )
    for member, count in rows("member, generation", "links", "ORDER BY member"):
        fields += [{"kind": "link_revoked", "date": date(2000, 1, 1), "member": member}] * count
    return [Posting(**one, recovered=True) for one in fields]


def faults_of_format_2(database: Database, community: str) -> Iterator[str]:
    """Check the payments that are yet to be migrated against the totals in their files."""
    totals = defaultdict[tuple[int | None, str], int](int)
    if not (postings := postings_of_format_2(database, community)):
        return
    for posting in postings:
        totals[posting.run, posting.kind] += abs(posting.micros)
    query = "SELECT run, debits, transfers FROM payment_runs WHERE community = ?"
    for run, *files in list(database.execute(query, (community,))):
        for kind, xml in zip(SENT, files, strict=True):
            stated = re.search(rb"<CtrlSum>(\d+)\.(\d\d)<", bytes(xml or b""))
            if totals[run, kind] != (int(stated[1] + stated[2]) * 10_000 if stated else 0):
                yield f"payment run {run}: its documents do not add up to its file of {kind}s"
