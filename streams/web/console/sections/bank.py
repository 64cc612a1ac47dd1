"""Reading bank statements, and explaining the lines that wait."""

from contextlib import suppress
from dataclasses import replace

from streams.documents.language import _
from streams.errors import InputError
from streams.services import reconciling
from streams.services.listings import Listings
from streams.services.parties import register_for
from streams.services.reconciling import StatementOptions
from streams.web.console.forms import FormError
from streams.web.console.routing import Done, Page, Visit, action, page


@page("bank")
def bank(visit: Visit) -> Page:
    return Page("bank.html", listings=Listings(visit.workspace))


@action("reconcile", on="bank", previewed=True)
def reconcile(visit: Visit) -> Page:
    form, workspace = visit.form, visit.workspace
    if not (files := form.sources("files")):
        raise FormError({"files": _("Choose at least one file.")})
    said = {name: form.optional(name) for name in ("account", "encoding", "date_order", "decimal")}
    options = StatementOptions(None, workspace.terms, **said, preview=visit.is_preview)
    with suppress(InputError):  # the register only helps to match
        register_for(workspace.location, workspace.parties)
        options = replace(options, members=workspace.register)
    report = reconciling.reconcile(workspace.location, files, options)
    return Page("reconciled.html", report=report, names=Listings(workspace).names)


@action("assign", on="bank")
def assign(visit: Visit) -> Done:
    form = visit.form
    kind, _colon, whom = form.required("to").partition(":")
    report = reconciling.assign(
        visit.workspace.location,
        form.key,
        member=whom if kind == "member" else None,
        run=int(whom) if kind == "run" and whom.isdecimal() else None,
        set_aside=whom if kind == "aside" else None,
        amount=form.decimal("amount"),
        advance=form.flag("advance"),
    )
    return Done(_("The line is assigned."), "bank", warnings=report.warnings)
