"""Issue invoices and credit notes, cancel one, or preview either."""

import re
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path

from settlement.billing.invoices import InvoiceDraft
from settlement.billing.orders import Refusal
from settlement.model.faults import abridged, validated
from settlement.model.inputs import IssueInvoices
from settlement.model.invoicing import PERIOD, InvoiceOrder, months_in
from streams.errors import InputError
from streams.inputs.register import MemberRegister
from streams.invoicing import rendering
from streams.invoicing.view import InvoiceView as InvoiceView
from streams.ledger.communities import CommunityInfo
from streams.ledger.database import Database
from streams.ledger.invoices import documents_awaiting_a_run, invoice_records, payment_routes
from streams.ledger.progress import OnProgress, no_progress
from streams.ledger.queries import latest_unbilled
from streams.services.backends import backend_at
from streams.services.location import Location
from streams.services.parties import Parties, read_parties, unknown_file

MAX_DAYS_TO_PAY = 365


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
        backend = backend_at(location)
        register, config = read_parties(parties, database, community)
        now_s = int(time.time())
        event = IssueInvoices(
            community=community.id, order=order, source="invoice", received_s=now_s
        )
        drafted, warnings = backend.draft(event, config, database)
        folder = out or location.folder_for("invoices", database, community.id)
        awaiting_run = documents_awaiting_a_run(database, community.id)
        views, faults = rendering.invoice_views(
            drafted.documents, register, days_to_pay, awaiting_run
        )
        refusals = [*drafted.refusals, *(Refusal("members", fault) for fault in faults)]
        refusals += list(_numbers_in_use(drafted, folder))[:1]
        warnings += [] if refusals else _left_out(order, database, community)
        report = InvoiceReport(folder, notes=register.notes, warnings=warnings, refusals=refusals)
        if preview:
            report.documents = rendering.with_charts(views, database, community)
            report.folder = folder / "preview"
            printable = report.documents * all("no font" not in fault for fault in faults)
            report.written = rendering.write_previews(printable, report.folder, on_progress)
            return report
    if refusals:
        error = InputError.listing([refusal.cause for refusal in refusals], "nothing was issued: ")
        raise error.about("not_invoiced", refusals[0].field)
    if drafted.documents:
        backend.issue(event, config, drafted)
    report.documents = _unrendered(location, register, days_to_pay)
    rendering.render_and_store(location.address, report.documents, on_progress)
    report.written = rendering.write_missing_pdfs(location.address, community.id, folder)
    return report


def _unrendered(location: Location, register: MemberRegister, days: int) -> list[InvoiceView]:
    """The documents without a PDF, which include those of an earlier call or of a message."""
    with location.reading() as (database, community):
        rendered = payment_routes(database, community.id)
        documents = invoice_records(database, community.id)
        waiting = [document for document in documents if document.number not in rendered]
        awaiting_run = documents_awaiting_a_run(database, community.id)
        views, faults = rendering.invoice_views(waiting, register, days, awaiting_run)
        if faults:
            error = InputError.listing(faults, "issued, but without a PDF: ")
            raise error.about("bad_file", "members")
        return rendering.with_charts(views, database, community)


def _numbers_in_use(drafted: InvoiceDraft, folder: Path) -> Iterator[Refusal]:
    paths = (rendering.pdf_path(document.number, folder) for document in drafted.documents)
    return (Refusal("out", unknown_file(path)) for path in paths if path.exists())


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
