"""Issue invoices and credit notes, cancel one, or preview either."""

import re
import time
from dataclasses import dataclass, field, replace
from datetime import date
from itertools import islice
from pathlib import Path

from settlement.billing.invoices import InvoiceDraft
from settlement.billing.orders import Refusal
from settlement.model.config import Community
from settlement.model.faults import abridged, validated
from settlement.model.inputs import IssueInvoices
from settlement.model.invoicing import PERIOD, InvoiceOrder, months_in, year_and_count
from settlement.model.records import InvoiceRecord
from streams.errors import InputError
from streams.inputs.register import MemberRegister
from streams.invoicing import rendering
from streams.invoicing.file_names import named_copies, write_named_copies
from streams.invoicing.view import InvoiceView as InvoiceView
from streams.ledger.communities import CommunityInfo, member_names
from streams.ledger.database import Database
from streams.ledger.invoices import invoice_records
from streams.ledger.postings import attachment, open_items
from streams.ledger.progress import OnProgress, no_progress
from streams.ledger.queries import latest_unbilled
from streams.services.backends import backend_at
from streams.services.bookkeeping import Bookkeeping
from streams.services.location import Location
from streams.services.parties import Parties, read_parties

MAX_DAYS_TO_PAY = 365
_PDFS_PER_ORDER = 100


@dataclass
class InvoiceReport:
    """The documents that were issued, or that a preview shows."""

    folder: Path  # of the PDFs
    documents: list[InvoiceView] = field(default_factory=list)
    written: list[Path] = field(default_factory=list)  # also lost PDFs of earlier documents
    notes: list[str] = field(default_factory=list)  # what reading the register left out
    warnings: list[str] = field(default_factory=list)
    refusals: list[Refusal] = field(default_factory=list)  # only a preview has any


def invoice_order(
    period: str | None, cancel: str | None, day: date | str | None, **options: object
) -> InvoiceOrder:
    """A checked order, dated today by default. `options` are its other fields."""
    period = period.upper() if isinstance(period, str) else period
    if (period is None) == (cancel is None) or not re.fullmatch(PERIOD, str(period or 2026)):
        raise InputError(
            "give the option `period`, such as 2026-03, 2026-Q1, 2026-H1 or 2026, or else the "
            "option `cancel`"
        )
    today = date.fromtimestamp(time.time())
    return validated(InvoiceOrder, date=day or today, period=period, cancel=cancel, **options)


def issue_invoices(
    location: Location,
    order: InvoiceOrder,
    parties: Parties,
    *,
    preview: bool = False,
    days_to_pay: int = 14,
    out: Path | None = None,
    on_progress: OnProgress = no_progress,
) -> InvoiceReport:
    """Issue all of an order's documents and write their PDFs, or else none of them.

    A preview takes the same steps up to the issuing, and returns its refusals instead of raising.
    """
    if type(days_to_pay) is not int or not 0 <= days_to_pay <= MAX_DAYS_TO_PAY:
        raise InputError(f"give a whole number from 0 to {MAX_DAYS_TO_PAY}", field="days_to_pay")
    with location.reading() as (database, community):
        location = location.following(database)
        books, backend = Bookkeeping(location, database, community), backend_at(location)
        register, config = read_parties(parties, database, community)
        folder = books.folders["invoices"] = out or books.folders["invoices"]
        event, drafted, warnings = _drafted(order, books, register, config, database)
        items, waiting = open_items(database, community.id)[0], set(event.order.leave_out)
        for document in drafted.documents:
            items.add_document(document)
        documents = [*_unrendered(books, waiting), *drafted.documents]
        views, faults = rendering.invoice_views(documents, register, days_to_pay, items)
        refusals = [Refusal("out", sign) for sign in islice(books.signs_of_an_old_backup(), 1)]
        refusals = refusals or [*drafted.refusals, *(Refusal("members", fault) for fault in faults)]
        warnings += [] if refusals else _left_out(order, database, community)
        warnings += dict.fromkeys(warning for view in views for warning in view.tax.warnings())
        report = InvoiceReport(folder, notes=register.notes, warnings=warnings, refusals=refusals)
        if preview:
            report.documents = _completed(_by_number(views), books, database)
            report.folder = folder / "preview"
            printable = report.documents * all("no font" not in fault for fault in faults)
            report.written = rendering.write_previews(printable, report.folder, on_progress)
            return report
    if refusals:
        error = InputError.listing([refusal.cause for refusal in refusals], "nothing was issued: ")
        raise error.about("not_invoiced", refusals[0].field)
    books.commit()  # a ledger of format 2 is migrated before it gets another document
    if drafted.documents:
        backend.issue(event, config, drafted)
    books, report.documents = _render(location, register, days_to_pay, waiting, on_progress)
    report.written, lost = rendering.exchange_pdfs(
        location.address, community.id, books.items, folder
    )
    _write_named_copies(books, register, folder)
    if lost:
        cause = f"the issued PDFs of {abridged(lost, 5)} are lost, and are not rendered again"
        report.warnings.append(f"{cause}; put your copies into {folder}")
    return report


def _drafted(
    order: InvoiceOrder,
    books: Bookkeeping,
    register: MemberRegister,
    config: Community | None,
    database: Database,
) -> tuple[IssueInvoices, InvoiceDraft, list[str]]:
    """Draft an order. A former member, who has only corrections and no row, is left to wait."""
    backend, community = backend_at(books.location), books.community.id
    if order.first_number is None:
        order = order.model_copy(update={"first_number": _number_after_restoring(order, books)})
    event = IssueInvoices(
        community=community, order=order, source="invoice", received_s=int(time.time())
    )
    drafted, warnings = backend.draft(event, config, database)
    missing = [d for d in drafted.documents if d.member not in register.members and not d.cancels]
    current = {
        d.member for d in missing if not all(x.corrects or x.kind == "rounding" for x in d.lines)
    }
    if former := sorted({document.member for document in missing} - current):
        event.order = order.model_copy(update={"leave_out": [*order.leave_out, *former]})
        drafted, warnings = backend.draft(event, config, database)
    warnings += (
        f"{register.name}: there is no row for {m!r}, so its corrections wait" for m in former
    )
    known = member_names(database, community)
    for member in order.leave_out:
        if member not in known and not books.items.has_account(member):
            drafted.refusals.append(Refusal("leave_out", f"no member {member!r} has been billed"))
        warnings.append(f"{member!r} is left out, and its amounts wait for the next order")
    return event, drafted, warnings


def _number_after_restoring(order: InvoiceOrder, books: Bookkeeping) -> int | None:
    """Return the count that `recover` was given for the order's year, until a document has it."""
    given = (year_and_count(s.record.documents[0]) for s in books.items.standing("restored"))
    issued = (year_and_count(document.number) for document in books.documents)
    wanted, last = (
        max((n for year, n in both if year == order.date.year), default=0)
        for both in (given, issued)
    )
    return wanted if wanted > last else None


def _unrendered(books: Bookkeeping, waiting: set[str]) -> list[InvoiceRecord]:
    """The documents without a PDF, which include those of an earlier call or of a message."""
    documents = (d for d in books.documents if d.member not in waiting)
    return [d for d in documents if d.number in books.items.account(d.member).unrendered]


def _render(
    location: Location,
    register: MemberRegister,
    days: int,
    waiting: set[str],
    on_progress: OnProgress,
) -> tuple[Bookkeeping, list[InvoiceView]]:
    """Render and post in batches, so that an interruption loses little."""
    with location.reading() as (database, community):
        books = Bookkeeping(location, database, community)
        items = open_items(database, community.id)[0]
        views, faults = rendering.invoice_views(_unrendered(books, waiting), register, days, items)
        if faults:
            raise InputError.listing(faults, "issued, but without a PDF: ").about(
                "bad_file", "members"
            )
        views = _completed(views, books, database)
    for first in range(0, len(views), _PDFS_PER_ORDER):
        on_progress("Rendering", first, len(views))
        books.add_all(
            rendering.render_and_store(location.address, views[first : first + _PDFS_PER_ORDER])
        )
        books.commit()
    return books, _by_number(views)


def _completed(
    views: list[InvoiceView], books: Bookkeeping, database: Database
) -> list[InvoiceView]:
    """Add to each view its chart, and the dates of the documents that it cancels or corrects."""
    dates = {document.number: document.date for document in books.documents}

    def earlier(record: InvoiceRecord) -> tuple[tuple[str, date], ...]:
        numbers = [record.cancels] if record.cancels else [line.corrects for line in record.lines]
        return tuple((number, dates[number]) for number in dict.fromkeys(numbers) if number)

    charted = rendering.with_charts(views, database, books.community)
    return [replace(view, earlier=earlier(view.record)) for view in charted]


def _write_named_copies(books: Bookkeeping, register: MemberRegister, folder: Path) -> None:
    """Copy the issued PDFs that have no readable name yet, as far as the register has names."""
    copied, records = named_copies(folder), {d.number: d for d in books.documents}
    postings = [
        status.record
        for status in books.items.standing("rendered")
        if status.record.documents[0] not in copied and status.record.member in register.members
    ]
    with books.location.reading() as (database, _):
        pdfs = ((records[p.documents[0]], attachment(database, p)) for p in postings)
        write_named_copies(((record, pdf) for record, pdf in pdfs if pdf), register, folder)


def _by_number(views: list[InvoiceView]) -> list[InvoiceView]:
    return sorted(views, key=lambda view: (view.record.sequence or 0, view.record.number))


def _left_out(order: InvoiceOrder, database: Database, community: CommunityInfo) -> list[str]:
    """Warnings about the months and members that the order leaves uninvoiced."""
    if order.period is None:
        return []
    months, clock, warnings = months_in(order.period), community.clock, []
    query = "SELECT DISTINCT period FROM statements WHERE community = ? ORDER BY 1"
    stated = [month for (month,) in database.execute(query, (community.id,))]
    periods = {document.period for document in invoice_records(database, community.id)}
    invoiced = {month for period in periods for month in months_in(period)}
    if skipped := [month for month in stated if month < months[0] and month not in invoiced]:
        warnings.append(f"these months have never been invoiced: {', '.join(skipped[-12:])}")
    if empty := [month for month in months if month < min(stated) and month not in invoiced]:
        warnings.append(
            f"the books begin in {min(stated)}, and have nothing for {', '.join(empty)}"
        )
    first_s = clock.hour_start(clock.month_hours(months[0]).start)
    end_s = clock.hour_start(clock.month_hours(months[-1]).stop)
    unbilled = latest_unbilled(database, community.id)
    late = {
        repr(span.meter)
        for span in (unbilled.spans if unbilled else ())
        if span.meter and span.start.timestamp() < end_s and first_s < span.end.timestamp()
    }
    if late:
        meters = abridged(sorted(late), 10)
        warnings.append(f"the readings of {meters} had not begun for some or all of {order.period}")
    return warnings
