"""Query invoices and credit notes, and store their issuer."""

from collections import Counter
from collections.abc import Iterable, Iterator

from settlement.billing.invoices import rounding_left_by
from settlement.model.codec import pack, unpack
from settlement.model.invoicing import Issuer, unprefixed
from settlement.model.records import InvoiceRecord
from streams.ledger.database import OWN_STAGE, Database, StageStore, has_rows
from streams.ledger.queries import matching, parsed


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


def in_order_of_issue(documents: Iterable[InvoiceRecord]) -> list[InvoiceRecord]:
    """Sort documents in order of issue. Those of format 2 have no sequence, and sort by number."""
    return sorted(documents, key=lambda document: (document.sequence or 0, document.number))


def faults_of_documents(database: Database, community: str) -> Iterator[str]:
    """Check the documents' numbers and sums on the records alone, and name the first fault."""
    counts, residue = Counter[int](), Counter[tuple[str, str]]()
    for d in in_order_of_issue(invoice_records(database, community)):
        counts[d.date.year] += 1 + d.numbers_skipped
        if unprefixed(d.number) != (expected := f"{d.date.year}-{counts[d.date.year]:06}"):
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
        residue[d.member, d.kind] += rounding_left_by(d)
