"""Documents in the ledger: as issued, as drawn, and as paid."""

import hashlib
import sqlite3
from collections import Counter, defaultdict
from collections.abc import Iterator
from datetime import date

from settlement.billing.invoices import InvoiceDraft, MonthDue, draft, record_issued, store_due
from settlement.billing.months.lines import combined
from settlement.model.codec import pack, unpack
from settlement.model.invoicing import InvoiceOrder, Issuer, months_in
from settlement.model.records import InvoiceRecord, StatementLine
from settlement.model.store import MemoryStore
from streams.ledger.communities import CommunityInfo
from streams.ledger.database import OWN_STAGE, Database, StageStore, has_rows
from streams.ledger.queries import STANDING, latest_statements, matching, parsed
from streams.ledger.reports.sums import Span

BY_COMMUNITY, BY_MEMBER = "community", "member"


def store_issuer(database: Database, issuer: Issuer | None) -> None:
    """It is in no input, and no bill depends on it."""
    if issuer and issuer != stored_issuer(database):
        StageStore(database, OWN_STAGE).put("issuer", pack(issuer.model_dump_json().encode()))


def stored_issuer(database: Database) -> Issuer | None:
    stored = StageStore(database, OWN_STAGE).get("issuer") if has_rows(database, "state") else None
    return None if stored is None else parsed(Issuer, unpack(stored).decode())


def invoice_records(
    database: Database, community: str | None = None, member: str | None = None
) -> list[InvoiceRecord]:
    """In the order of their numbers."""
    whose, parameters = matching(community=community, member=member)
    query = f"SELECT record FROM invoices WHERE {whose} ORDER BY community, number"
    return [parsed(InvoiceRecord, text) for (text,) in database.execute(query, parameters)]


def payers(database: Database, community: str) -> dict[str, str]:
    """By the number of each document that has been drawn."""
    query = "SELECT number, paid_by FROM drawn WHERE community = ?"
    return dict(database.execute(query, (community,)))


def unbatched_documents(database: Database, community: str) -> dict[str, str]:
    """Likewise, of those that no payment run has."""
    paid = payment_run_of(database, community)
    return {n: paid_by for n, paid_by in payers(database, community).items() if n not in paid}


def due_dates(database: Database, community: str) -> dict[str, str]:
    query = "SELECT number, due_date FROM drawn WHERE community = ?"
    return dict(database.execute(query, (community,)))


def store_pdf(
    database: Database, document: InvoiceRecord, paid_by: str, due: date, pdf: bytes
) -> None:
    """The first drawing stays."""
    row = (document.community, document.number, paid_by, str(due), hashlib.sha256(pdf).hexdigest())
    insert = "INSERT INTO drawn VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT DO NOTHING"
    database.execute(insert, (*row, pdf))


def stored_pdf(
    database: Database, community: str, number: str, member: str | None = None
) -> bytes | None:
    whose, parameters = matching(community=community, number=number, member=member)
    query = f"SELECT pdf FROM drawn JOIN invoices USING (community, number) WHERE {whose}"
    found = [bytes(pdf) for (pdf,) in database.execute(query, parameters)]
    return found[0] if found else None


def payment_run_of(database: Database, community: str) -> dict[str, tuple[int, str]]:
    """By the number of each document that is in one: the run, and its date."""
    query = "SELECT number, run, date FROM payments JOIN payment_runs USING (community, run)"
    rows = database.execute(f"{query} WHERE community = ?", (community,))
    return {number: (run, day) for number, run, day in rows}


def drafted_from_records(
    database: Database, community: CommunityInfo, order: InvoiceOrder
) -> InvoiceDraft:
    """What the settlement stage would issue, as far as a sink has followed it."""
    statements, store = latest_statements(database, community.id), MemoryStore()
    lines = defaultdict[str, dict[str, list[StatementLine]]](lambda: defaultdict(list))
    for statement in statements:
        for line in statement.lines:
            lines[line.period][statement.member].append(line)
    asked = months_in(order.period) if order.period else []
    final = {statement.period for statement in statements if statement.status == "final"}
    for month in sorted(final):
        due = MonthDue(lines={member: combined(own) for member, own in lines[month].items()})
        if month in asked:
            _add_quality(due, database, Span(community, community.clock.month_hours(month)))
        store_due(month, due, store)
    record_issued(invoice_records(database, community.id), store)
    still_open = {statement.period for statement in statements} - final
    drafted = draft(order, community.id, community.currency, still_open, store)
    if old := [s.period for s in statements if s.due_micros is None and s.period in asked]:
        drafted.faults.append(f"the statements of {old[0]} are too old to say what is due")
    return drafted


def _add_quality(due: MonthDue, database: Database, month: Span) -> None:
    """From the bills, since a final statement does not follow their corrections."""
    where, parameters = month.condition()
    query = (
        "SELECT member, sum(estimated), count(*), max(abs(battery_wh)) FROM billing AS bills "
        f"WHERE {where} AND {STANDING} GROUP BY member ORDER BY member"
    )
    for member, estimated, hours, battery_wh in database.execute(query, parameters):
        due.estimated[member] = int(estimated), hours
        due.simulated += [member] * bool(battery_wh)


def faults_of_documents(database: sqlite3.Connection) -> Iterator[str]:
    """Checked on the records alone, without the code that made them."""
    counts, odd = Counter[int](), Counter[tuple[str, str]]()
    documents = {document.number: document for document in invoice_records(database)}
    for d in documents.values():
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
        if not d.cancels and carried - settled != odd[d.member, d.kind]:
            yield f"{d.id}: it does not make good the rounding of the documents before it"
            return
        odd[d.member, d.kind] += sum(line.micros for line in d.settles) - d.gross_micros
    yield from faults_of_pdfs(database)


def faults_of_pdfs(database: Database) -> Iterator[str]:
    issued = set(map(tuple, database.execute("SELECT community, number FROM invoices")))
    for community, number, digest, pdf in database.execute(
        "SELECT community, number, sha256, pdf FROM drawn"
    ):
        is_whole = isinstance(pdf, bytes) and hashlib.sha256(pdf).hexdigest() == digest
        if (community, number) not in issued or not is_whole:
            yield f"the PDF of {number}: is not one that was drawn"
            return
