"""Payment runs: making one, writing its files again, and taking it back."""

from streams.documents.language import _
from streams.services.listings import Listings
from streams.services.payments import RunOptions, make_payments
from streams.web.console.routing import Done, Page, Visit, action, page


@page("payments")
def payments(visit: Visit) -> Page:
    listings = Listings(visit.workspace)
    return Page("payments.html", listings=listings, files=listings.files("payments"))


@action("pay", on="payments", previewed=True)
def pay(visit: Visit) -> Page:
    form = visit.form
    options = RunOptions(
        form.optional("date"), form.optional("member"), form.all("include"), visit.is_preview
    )
    return _run("paid.html", visit, options)


@action("void", on="payments", previewed=True)
def void(visit: Visit) -> Page:
    form = visit.form
    options = RunOptions(
        member=form.optional("member"),
        preview=visit.is_preview,
        void=form.whole_number("void", 0),
        only=form.optional("only"),
    )
    return _run("voided.html", visit, options)


@action("write-again", on="payments")
def write_again(visit: Visit) -> Done:
    make_payments(
        visit.workspace.location, None, RunOptions(again=visit.form.whole_number("again", 0))
    )
    return Done(_("The run's files are there again, unchanged."), "payments")


def _run(template: str, visit: Visit, options: RunOptions) -> Page:
    report = make_payments(visit.workspace.location, visit.workspace.parties, options)
    return Page(template, report=report, names=Listings(visit.workspace).names)
