"""Issuing and cancelling documents."""

from streams.services.invoices import invoice_order, issue_invoices
from streams.services.listings import Listings
from streams.web.console.routing import Page, Visit, action, page

_DAYS_TO_PAY = 14


@page("invoices")
def invoices(visit: Visit) -> Page:
    listings = Listings(visit.workspace)
    periods = list(dict.fromkeys(document.period for document in listings.documents))
    shown = visit.query.get("issued") or next(iter(periods), None)
    return Page("invoices.html", listings=listings, issued_periods=periods, shown=shown)


@action("issue", on="invoices", previewed=True)
def issue(visit: Visit) -> Page:
    form, workspace = visit.form, visit.workspace
    cancel = form.optional("cancel")
    order = invoice_order(
        None if cancel else form.required("period"),
        cancel,
        form.optional("date"),
        accept_estimates=form.flag("accept_estimates"),
        keep_terms=form.flag("keep_terms"),
        leave_out=form.all("leave_out"),
        first_number=form.whole_number("first_number"),
        number_prefix=form.optional("number_prefix"),
    )
    days = form.whole_number("days_to_pay")
    report = issue_invoices(
        workspace.location,
        order,
        workspace.parties,
        preview=visit.is_preview,
        days_to_pay=_DAYS_TO_PAY if days is None else days,
        on_progress=visit.on_progress,
    )
    return Page("issued.html", report=report, order=order)
