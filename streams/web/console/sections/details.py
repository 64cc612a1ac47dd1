"""The community's own details, as its documents name it, and its mail server."""

from dataclasses import replace

from streams.documents.language import N_, _
from streams.inputs.register import faults_by_field
from streams.services import editing
from streams.web.console.fields import (
    PARTY,
    SPLIT_COLUMNS,
    Field,
    faults_at,
    files_digest,
    filled,
    read_fields,
    refuse_faults,
    refuse_outdated,
)
from streams.web.console.routing import Done, Page, Visit, action, page

_OWN = (
    *(one for one in PARTY if one.name not in (*SPLIT_COLUMNS, "mandate", "mandate_date")),
    Field(("creditor_id",), N_("Creditor id"), hint=N_("For direct debits.")),
    Field(("debit_notice_days",), N_("Days of notice before a debit"), "whole", N_("Usually 14.")),
    Field(
        ("payment_file_version",),
        N_("Version of payment files"),
        "whole",
        options={"": N_("The usual"), "2009": N_("The older one, if the bank asks for it")},
    ),
    Field(("contact",), N_("Contact"), hint=N_("Such as a phone number.")),
    Field(("text",), N_("Your own words on every document"), "lines"),
)
_SECURITY = {"": N_("The usual"), "starttls": "STARTTLS", "tls": "TLS", "none": N_("None")}
_MAIL = (
    Field(("server",), N_("Mail server"), hint=N_("Such as smtp.example.org.")),
    Field(("port",), N_("Port"), "whole", N_("Usually empty.")),
    Field(("security",), N_("Encryption"), options=_SECURITY),
    Field(("user",), N_("Name to log in with")),
    Field(("sender",), N_("Sender's address"), hint=N_("If it is not the community's.")),
    Field(("url",), N_("Address of the members' pages"), hint=N_("Only if they are online.")),
)
_DETAILS = [replace(one, key=("invoicing", *one.key)) for one in _OWN]
_SERVER = [replace(one, key=("invoicing", "mail", *one.key)) for one in _MAIL]


@page("details", section="members", needs_books=False)
def details(visit: Visit) -> Page:
    if not visit.workspace.terms.exists():
        return Page("terms.html", config=None, fault="", digest=files_digest(visit.workspace))
    digest = files_digest(visit.workspace)
    document, config = editing.open_terms(visit.workspace)
    fields, server = filled(_DETAILS, tables := document.tables), filled(_SERVER, tables)
    has_logo = config.invoicing and config.invoicing.logo
    return Page("details.html", fields=fields, server=server, has_logo=has_logo, digest=digest)


@action("save-details", on="details")
def save(visit: Visit) -> Done:
    refuse_outdated(visit)
    form, document = visit.form, editing.open_terms(visit.workspace)[0]
    fields = filled(_DETAILS + _SERVER, document.tables)
    for key, value in read_fields(form, fields).items():
        document.put(key, value)
    if form.flag("no_logo"):
        document.put(("invoicing", "logo"), None)
    texts = {name: str(value) for name, value in document.tables.get("invoicing", {}).items()}
    faults = faults_by_field(texts)
    if "email" in (sender := faults_by_field({"email": form.text("sender")})):
        faults["sender"] = sender["email"]
    refuse_faults(faults)
    logo = next((upload.content for upload in form.uploads("logo")), None)
    with faults_at(fields):
        editing.change_details(visit.workspace, document, logo)
    return Done(_("The details have been saved."), "details")
