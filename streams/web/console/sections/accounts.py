"""What is open, a member's account, and what the treasurer records by hand."""

from decimal import Decimal

from streams.documents.language import _
from streams.services import accounts, erasure
from streams.services.access import members_links
from streams.services.listings import Listings
from streams.web.console.forms import Form, FormError
from streams.web.console.routing import Done, Page, Visit, action, page


@page("accounts")
def open_items(visit: Visit) -> Page:
    return Page("accounts.html", listings=Listings(visit.workspace))


@page("account", section="accounts")
def account(visit: Visit) -> Page:
    listings, member = Listings(visit.workspace), _member(visit)
    return Page(
        "account.html", listings=listings, member=member, movements=listings.movements_of(member)
    )


@action("record", on="account", previewed=True)
def record(visit: Visit) -> Page | Done:
    form = visit.form
    report = accounts.record(
        visit.workspace.location,
        form.required("kind"),
        _member(visit),
        _amount(form),
        date=form.optional("date"),
        reference=form.text("reference"),
        preview=visit.is_preview,
    )
    if visit.is_preview:
        return Page("recorded.html", report=report, listings=Listings(visit.workspace))
    return Done(_("It is on record."), "account", visit.query, report.warnings)


@action("charge", on="account")
def charge(visit: Visit) -> Done:
    form, percent = visit.form, visit.form.decimal("vat_rate")
    if percent is not None and not 0 <= percent < 100:
        raise FormError({"vat_rate": _("Write a rate from 0 to below 100.")})
    rate = None if percent is None else float(percent / 100)
    location, text = visit.workspace.location, form.required("text")
    report = accounts.charge(location, _member(visit), _amount(form), text, rate)
    return Done(_("It will be on the next invoice."), "account", visit.query, report.warnings)


@action("undo", on="accounts")
def undo(visit: Visit) -> Done:
    accounts.undo(visit.workspace.location, visit.form.whole_number("undo") or 0)
    return Done(_("It is undone."), "account" if _member(visit) else "bank", visit.query)


@action("write-statement", on="account")
def write_statement(visit: Visit) -> Page:
    workspace = visit.workspace
    [path], _notes = accounts.account_statements(
        workspace.location, workspace.parties, member=_member(visit) or "?"
    )
    return Page("account-statement.html", name=path.name)


@action("private-link", on="account")
def private_link(visit: Visit) -> Page:
    member, renew = _member(visit), visit.form.flag("renew")
    if visit.signing_token is None:
        raise FormError({"url": _("This console was started without a lasting token.")})
    url = visit.form.required("url")
    links = members_links(
        visit.workspace.location, visit.signing_token, url, member if renew else None
    )
    if member not in links:
        raise FormError({"url": _("A member gets a link once it has been billed.")})
    return Page("private-link.html", address=links[member])


@action("erase", on="account", previewed=True)
def erase(visit: Visit) -> Page | Done:
    report = erasure.erase(visit.workspace.location, _member(visit), preview=visit.is_preview)
    if visit.is_preview:
        return Page("erased.html", report=report, member=_member(visit))
    return Done(_("The member's details are erased."), "accounts", warnings=report.warnings)


def _member(visit: Visit) -> str:
    return visit.query.get("member", "")


def _amount(form: Form) -> Decimal:
    if (amount := form.decimal("amount")) is None:
        raise FormError({"amount": _("This is needed.")})
    return amount
