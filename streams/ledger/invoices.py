"""Store and query invoices and credit notes, their PDFs, and their payment runs."""

import hashlib
from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import date

from settlement.model.codec import pack, unpack
from settlement.model.invoicing import Issuer
from settlement.model.records import InvoiceRecord
from streams.ledger.database import OWN_STAGE, Database, StageStore, has_rows
from streams.ledger.queries import matching, parsed

IN_PAYMENT_RUN, OWN_TRANSFER = "community", "member"  # as `paid_by` stores them


def store_issuer(database: Database, issuer: Issuer | None) -> None:
    """Store the issuer's details outside the log of inputs, since no bill depends on them."""
    if issuer and issuer != stored_issuer(database):
        StageStore(database, OWN_STAGE).put("issuer", pack(issuer.model_dump_json().encode()))


def stored_issuer(database: Database) -> Issuer | None:
    stored = StageStore(database, OWN_STAGE).get("issuer") if has_rows(database, "state") else None
    return None if stored is None else parsed(Issuer, unpack(stored).decode())


def invoice_records(
    database: Database, community: str | None = None, member: str | None = None
) -> list[InvoiceRecord]:
    """Return the issued invoices and credit notes, sorted by community and number."""
    where, parameters = matching(community=community, member=member)
    query = f"SELECT record FROM invoices WHERE {where} ORDER BY community, number"
    return [parsed(InvoiceRecord, text) for (text,) in database.execute(query, parameters)]


def payment_routes(database: Database, community: str) -> dict[str, str]:
    """Map each rendered document's number to its route: `IN_PAYMENT_RUN` or `OWN_TRANSFER`."""
    query = "SELECT number, paid_by FROM drawn WHERE community = ?"
    return dict(database.execute(query, (community,)))


def documents_awaiting_a_run(database: Database, community: str) -> dict[str, str]:
    """Map the number of each rendered document that is in no payment run to its route."""
    batched = document_runs(database, community)
    return {
        n: route for n, route in payment_routes(database, community).items() if n not in batched
    }


def due_dates(database: Database, community: str) -> dict[str, str]:
    query = "SELECT number, due_date FROM drawn WHERE community = ?"
    return dict(database.execute(query, (community,)))


def store_pdf(
    database: Database, document: InvoiceRecord, route: str, due: date, pdf: bytes
) -> None:
    """Store a document's PDF, payment route and due date, unless it already has a PDF."""
    row = (document.community, document.number, route, str(due), hashlib.sha256(pdf).hexdigest())
    insert = "INSERT INTO drawn VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT DO NOTHING"
    database.execute(insert, (*row, pdf))


def stored_pdf(
    database: Database, community: str, number: str, member: str | None = None
) -> bytes | None:
    where, parameters = matching(community=community, number=number, member=member)
    query = f"SELECT pdf FROM drawn JOIN invoices USING (community, number) WHERE {where}"
    found = [bytes(pdf) for (pdf,) in database.execute(query, parameters)]
    return found[0] if found else None


def document_runs(database: Database, community: str) -> dict[str, tuple[int, str]]:
    """Map the number of each document in a payment run to that run's number and date."""
    query = "SELECT number, run, date FROM payments JOIN payment_runs USING (community, run)"
    rows = database.execute(f"{query} WHERE community = ?", (community,))
    return {number: (run, day) for number, run, day in rows}


def in_order_of_issue(documents: Iterable[InvoiceRecord]) -> list[InvoiceRecord]:
    """Sort documents in order of issue. Those of format 2 have no sequence, and sort by number."""
    return sorted(documents, key=lambda document: (document.sequence or 0, document.number))


def faults_of_documents(database: Database, community: str) -> Iterator[str]:
    """Check the documents' numbers and sums on the records alone, and name the first fault."""
    counts, residue = Counter[int](), Counter[tuple[str, str]]()
    for d in in_order_of_issue(invoice_records(database, community)):
        counts[d.date.year] += 1
        if d.number != (expected := f"{d.date.year}-{counts[d.date.year]:06}"):
            yield f"{d.id}: the numbers have a gap, as {expected} should come here"
            return
        net, vat = (sum(line.micros for line in part) for part in (d.lines, d.vat))
        if (net, vat, net + vat) != (d.net_micros, d.vat_micros, d.gross_micros):
            yield f"{d.id}: its totals are not the sums of its lines"
            return
        carried = sum(line.micros for line in d.lines if line.kind == "rounding")
        settled = sum(line.micros for line in d.settles if line.kind == "rounding")
        if not d.cancels and carried - settled != residue[d.member, d.kind]:
            yield f"{d.id}: it does not make good the rounding of the documents before it"
            return
        residue[d.member, d.kind] += sum(line.micros for line in d.settles) - d.gross_micros


def faults_of_pdfs(database: Database) -> Iterator[str]:
    issued = set(map(tuple, database.execute("SELECT community, number FROM invoices")))
    for community, number, digest, pdf in database.execute(
        "SELECT community, number, sha256, pdf FROM drawn"
    ):
        is_whole = isinstance(pdf, bytes) and hashlib.sha256(pdf).hexdigest() == digest
        if (community, number) not in issued or not is_whole:
            yield f"the PDF of {number}: its checksum differs from the issued PDF's"
            return
