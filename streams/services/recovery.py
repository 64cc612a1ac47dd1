"""Go on from a restored backup, with the PDFs and payment files that are newer than it."""

import re
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from settlement.billing.invoices import InvoiceDraft
from settlement.model.faults import abridged
from settlement.model.inputs import IssueInvoices
from settlement.model.invoicing import NUMBER, InvoiceOrder, months_in, unprefixed, year_and_count
from settlement.model.postings import IN_PAYMENT_RUN, OWN_TRANSFER, SENT
from settlement.model.records import InvoiceRecord
from streams.errors import InputError
from streams.invoicing.references import numbers_in
from streams.invoicing.rescued import RescuedDocument, read_document, read_payments
from streams.ledger.database import follows_topics
from streams.ledger.places import open_to_append
from streams.ledger.postings import file_name, note_written, notice_name, store_attachment
from streams.services.backends import backend_at
from streams.services.bookkeeping import Bookkeeping
from streams.services.location import Location
from streams.services.parties import Parties, register_for
from streams.system.files import make_folder, unreadable, unwritable


@dataclass
class RecoveryReport:
    documents: list[str] = field(default_factory=list)  # the numbers that the ledger has again
    payment_files: list[Path] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def recover(
    location: Location, parties: Parties | None = None, next_number: str | None = None
) -> RecoveryReport:
    """Take the rescued files into a folder's ledger. `next_number` goes on without lost documents.

    A document is taken only if the ledger issues the same number, member and total again.
    """
    with location.reading() as (database, _):
        if follows_topics(database):
            raise InputError(
                "a sink's ledger gets all that it lacks from the topics; let the sink run"
            )
    if next_number is not None and not re.fullmatch(NUMBER, str(next_number)):
        raise InputError("write one such as 2026-000040", field="next_number")
    books, report = Bookkeeping.at(location), RecoveryReport()
    issued, paths = books.issued_counts(), list(books.unknown_files())
    rescued = sorted(
        (read_document(p) for p in paths if p.suffix == ".pdf"),
        key=lambda d: (d.day, year_and_count(d.number)),
    )
    for document in (d for d in rescued if d.community != books.community.id):
        raise InputError(
            f"{document.path}: it is of {document.community!r}; move it away", code="bad_file"
        )
    books.commit()
    books, left = _take_documents(books, rescued, report)
    skipped = any(
        d.numbers_skipped and d.sequence != 1 and d.number in report.documents
        for d in books.documents
    )
    numbers = [one.number for one in left] + [document.number for document in books.documents]
    numbers += filter(None, [issued.last_number])
    is_short = issued.documents > books.items.counts.documents if issued.documents else skipped
    if (left or is_short) and not next_number:
        raise InputError(_what_is_lost(left, numbers), code="old_backup")
    if next_number and (
        used := [n for n in numbers if year_and_count(n) >= year_and_count(next_number)]
    ):
        raise InputError(f"{used[-1]} has been used; give a later one", field="next_number")
    for status in list(books.items.standing(*SENT)):
        sent = status.record
        is_void = (books.folders["payments"] / file_name(sent)).with_suffix(".void").exists()
        if is_void and not status.followed_by:
            books.add(
                kind="void",
                date=sent.date,
                member=sent.member,
                micros=-sent.micros,
                refers_to=sent.number,
                reference=sent.reference,
            )
    for path in (path for path in paths if path.suffix == ".xml"):
        _take_payments(books, path, parties)
        report.payment_files.append(path)
    lost, run = issued.postings - books.items.counts.postings, issued.runs or None
    if next_number or lost > 0 or issued.runs > books.items.counts.runs:
        for member in sorted(m for m, account in books.items.accounts.items() if account.for_runs):
            books.add(kind="held", date=books.today, member=member, run=run)
        report.warnings.append(
            "postings have been lost. Reconcile the statements again, and repeat whatever "
            "`wattpool export` lacks among the postings. What a run would move is held till then"
        )
    if next_number:
        books.add(kind="restored", date=books.today, documents=[next_number], run=run)
    books.commit()
    for document in left:
        make_folder(aside := document.path.parent / "not-recovered")
        with unwritable(document.path):
            document.path.replace(aside / document.path.name)
    report.warnings += [f"{abridged((d.number for d in left), 5)} went to not-recovered"] * bool(
        left
    )
    books.note_counts()
    return report


def _what_is_lost(left: list[RescuedDocument], numbers: list[str]) -> str:
    year, count = max(map(year_and_count, numbers))
    cause = "some documents that were issued have no PDF here; put them into the folder `invoices`"
    if left:
        cause = f"{left[0].path}: the ledger would not issue it; first give it the files, terms "
        cause += "and charges that it rested on"
    return f"{cause}. Or go on without them, with the option `next_number` {year}-{count + 1:06}"


def _take_documents(
    books: Bookkeeping, rescued: list[RescuedDocument], report: RecoveryReport
) -> tuple[Bookkeeping, list[RescuedDocument]]:
    """Issue the rescued documents again, order by order. Returns those that cannot be."""
    while rescued:
        known = {document.number: document for document in books.documents}
        if rescued[0].number not in known:
            found = max(
                _orders_for(books, rescued), key=lambda pair: len(pair[1].documents), default=None
            )
            if found is None:
                break
            backend_at(books.location).issue(found[0], None, found[1])
            books = Bookkeeping.at(books.location)
            continue
        taken = [one for one in rescued if one.number in known and _is_same(one, known[one.number])]
        if rescued[0] not in taken:
            break
        with open_to_append(books.location.address) as database:
            for one in sorted(
                taken,
                key=lambda one: (not known[one.number].cancels, known[one.number].gross_micros > 0),
            ):
                document = known[one.number]
                digest = store_attachment(database, one.community, one.path.name, one.content)
                paid = min(
                    one.paid_micros,
                    books.items.account(one.member).credit_micros,
                    max(document.gross_micros, 0),
                )
                paid_by = (
                    OWN_TRANSFER
                    if one.asks and not document.cancels and document.gross_micros > 0
                    else IN_PAYMENT_RUN
                )
                fields = {"micros": paid, "paid_by": paid_by, "due": one.due, "sha256": digest}
                books.add(
                    kind="rendered",
                    date=one.day,
                    member=one.member,
                    documents=[one.number],
                    recovered=True,
                    **fields,
                )
        books.commit()
        report.documents += (one.number for one in taken)
        rescued = [one for one in rescued if one.number not in report.documents]
    return books, rescued


def _orders_for(
    books: Bookkeeping, rescued: list[RescuedDocument]
) -> Iterator[tuple[IssueInvoices, InvoiceDraft]]:
    """Yield the orders that issue just the first rescued documents, the likeliest first."""
    first = rescued[0]
    year, month = first.span[1].year, first.span[1].month
    periods = [
        f"{year}-{month:02}",
        f"{year}-Q{(month + 2) // 3}",
        f"{year}-H{(month + 5) // 6}",
        str(year),
    ]
    periods.sort(key=lambda period: months_in(period)[0] != f"{first.span[0]:%Y-%m}")
    common = {"date": first.day, "accept_estimates": True, "keep_terms": True}
    common |= {"first_number": year_and_count(first.number)[1]}
    common |= {"number_prefix": first.number.removesuffix(unprefixed(first.number))}
    for task in (
        *({"period": period} for period in periods),
        *({"cancel": n} for n in first.referenced[:1]),
    ):
        order = InvoiceOrder.model_validate(common | task)
        matched, others = 0, set[str]()
        for document in _draft(books, order)[1].documents:
            is_next = matched < len(rescued) and _is_same(
                rescued[matched], document, numbered=False
            )
            matched += is_next
            others.update(() if is_next else [document.member])
        event, drafted = _draft(books, order.model_copy(update={"leave_out": sorted(others)}))
        pairs = list(zip(rescued, drafted.documents, strict=False))
        if (
            0 < len(pairs) == len(drafted.documents)
            and not drafted.refusals
            and all(_is_same(*pair) for pair in pairs)
        ):
            yield event, drafted


def _draft(books: Bookkeeping, order: InvoiceOrder) -> tuple[IssueInvoices, InvoiceDraft]:
    event = IssueInvoices(
        community=books.community.id, order=order, source="recover", received_s=int(time.time())
    )
    with books.location.reading() as (database, _):
        return event, backend_at(books.location).draft(event, None, database)[0]


def _is_same(one: RescuedDocument, document: InvoiceRecord, *, numbered: bool = True) -> bool:
    same = (one.member, one.day, one.total_micros) == (
        document.member,
        document.date,
        abs(document.gross_micros),
    )
    return same and (one.number == document.number or not numbered)


def _take_payments(books: Bookkeeping, path: Path, parties: Parties | None) -> None:
    """Count a rescued file's payments as sent."""
    content, payments = read_payments(path)
    run, kind = path.stem.removesuffix("s").split("-")
    documents = {unprefixed(document.number): document for document in books.documents}
    rows = register_for(books.location, parties).members.values() if parties else ()
    with open_to_append(books.location.address) as database:
        digest = store_attachment(database, books.community.id, path.name, content)
        for payment in payments:
            named = [documents[n] for n in numbers_in(payment.text) if n in documents]
            members = {d.member for d in named} or {
                row.member for row in rows if row.iban == payment.iban
            }
            if len(members) != 1:
                cause = "name the register that has its IBAN with the option `members`"
                raise InputError(
                    f"{path}: no document says whose payment {payment.reference} is; {cause}"
                )
            fields = {
                "reference": payment.reference,
                "batch": payment.batch,
                "sha256": digest,
                "run": int(run),
            }
            record = books.add(
                **{"kind": kind, "date": payment.day, "member": members.pop(), "recovered": True}
                | fields,
                micros=payment.micros if kind == "debit" else -payment.micros,
                documents=[document.number for document in named],
            )
            note_written(database, record)
            notice = path.parent / "notices" / notice_name(record.member or "", record.reference)
            if notice.exists():
                with unreadable(notice):
                    pdf = notice.read_bytes()
                told = record.model_dump(include={"member", "micros", "reference", "recovered"})
                told["sha256"] = store_attachment(database, record.community, notice.name, pdf)
                books.add(kind="announced", date=books.today, due=record.date, **told)
