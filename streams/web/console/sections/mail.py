"""Sending documents and reminders."""

from streams.documents.language import _
from streams.inputs.config_file import read_config
from streams.services.listings import Listings
from streams.services.mail import record_as_delivered, send_documents, send_reminders
from streams.services.outbox import MailOptions
from streams.web.console.routing import Done, Page, Visit, action, page


@page("e-mail")
def mail(visit: Visit) -> Page:
    listings = Listings(visit.workspace)
    drafts = listings.files("mail")
    return Page("mail.html", listings=listings, server=_server(visit)[0], drafts=drafts)


@action("send", on="e-mail", previewed=True)
def send(visit: Visit) -> Page:
    form, workspace = visit.form, visit.workspace
    since, again = form.optional("since"), form.flag("again")
    report = send_documents(
        workspace.location, workspace.parties, _options(visit), since=since, again=again
    )
    return Page("mailed.html", report=report, user=_server(visit)[1], listings=Listings(workspace))


@action("remind", on="e-mail", previewed=True)
def remind(visit: Visit) -> Page:
    workspace = visit.workspace
    report = send_reminders(workspace.location, workspace.parties, _options(visit))
    return Page("mailed.html", report=report, user=_server(visit)[1], listings=Listings(workspace))


@action("delivered", on="e-mail", previewed=True)
def delivered(visit: Visit) -> Page | Done:
    members = record_as_delivered(visit.workspace.location, preview=visit.is_preview)
    if visit.is_preview:
        return Page("delivered.html", members=members, listings=Listings(visit.workspace))
    return Done(_("They are on record as delivered by hand."), "e-mail")


def _server(visit: Visit) -> tuple[str, str]:
    """Return the mail server's name, and the user that logs in there."""
    issuer = read_config(visit.workspace.terms, []).invoicing
    return (issuer.mail.server, issuer.mail.user) if issuer and issuer.mail else ("", "")


def _options(visit: Visit) -> MailOptions:
    form = visit.form
    # A treasurer names the server, so the operator's own password must never go there.
    password = form.values.get("password", [""])[-1] or (None if visit.is_operator else "")
    return MailOptions(
        url=None if visit.signing_token else "",
        token=visit.signing_token,
        password=password,
        eml=form.text("how") != "server",
        member=form.optional("member"),
        preview=visit.is_preview,
        on_progress=visit.on_progress,
    )
