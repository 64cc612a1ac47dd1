"""Restoring a backup, going on from it, and checking the books."""

from contextlib import suppress

from streams.documents.language import _
from streams.errors import LedgerError, NotFoundError
from streams.services import audit, recovery
from streams.services.backups import last_backup_day, restore_backup
from streams.services.bookkeeping import Bookkeeping
from streams.web.console.forms import FormError
from streams.web.console.routing import Done, Page, Visit, action, page


@page("backups", needs_books=False)
def backups(visit: Visit) -> Page:
    workspace, is_behind = visit.workspace, False
    with suppress(LedgerError, NotFoundError):
        is_behind = any(Bookkeeping.at(workspace.location).signs_of_an_old_backup())
    return Page("backups.html", saved=last_backup_day(workspace), is_behind=is_behind)


@action("restore", on="backups", previewed=True)
def restore(visit: Visit) -> Page | Done:
    if len(files := visit.form.uploads("backup")) != 1:
        raise FormError({"backup": _("Choose one file.")})
    report = restore_backup(visit.workspace, files[0].content, preview=visit.is_preview)
    if visit.is_preview:
        return Page("restored.html", report=report)
    return Done(_("The backup is restored."), "")


@action("recover", on="backups", previewed=True)
def recover(visit: Visit) -> Page | Done:
    workspace = visit.workspace
    if visit.is_preview:
        names = [path.name for path in Bookkeeping.at(workspace.location).unknown_files()]
        return Page("recovered.html", names=names)
    parties = workspace.parties if workspace.register.exists() else None
    report = recovery.recover(workspace.location, parties, visit.form.optional("next_number"))
    return Done(_("The books can go on."), "", warnings=report.warnings)


@action("verify", on="backups")
def verify(visit: Visit) -> Done:
    audit.verify(visit.workspace.location, visit.on_progress)
    return Done(
        _("Every bill, document and posting was worked out again, and all agree."), "backups"
    )
