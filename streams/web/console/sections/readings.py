"""Importing meter and price files, and withdrawing them."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from streams.documents.language import _
from streams.errors import InputError
from streams.inputs.config_file import read_config
from streams.inputs.hints import FileHints
from streams.inputs.tables.sources import File, Source
from streams.services import deliveries, meter_files
from streams.services.deliveries import DeliveryFiles, DeliveryOptions
from streams.services.listings import Listings
from streams.web.console.forms import FormError
from streams.web.console.routing import Page, Visit, action, page


@page("readings", needs_books=False)
def readings(visit: Visit) -> Page:
    workspace = visit.workspace
    files = Listings(workspace).meter_files if workspace.community() else {}
    return Page("readings.html", files=files)


@action("import", on="readings", previewed=True)
def import_files(visit: Visit) -> Page:
    form, workspace = visit.form, visit.workspace
    meters, prices, hints = form.sources("readings"), form.sources("prices"), form.hints()
    if not (meters or prices):
        raise FormError({"readings": _("Choose at least one file.")})
    options = DeliveryOptions(
        restate=form.flag("restate"),
        dry_run=visit.is_preview,
        accept_future=form.flag("accept_future"),
        on_progress=visit.on_progress,
    )
    files = DeliveryFiles(meters, prices=prices, hints=hints)
    report = deliveries.import_files(workspace.location, workspace.terms, files, options)
    understood = _understood(meters, hints, workspace.terms) if visit.is_preview else None
    return Page("imported.html", report=report, names=workspace.names(), understood=understood)


@action("withdraw", on="readings", previewed=True)
def withdraw(visit: Visit) -> Page:
    form, workspace = visit.form, visit.workspace
    known = Listings(workspace).meter_files
    files: list[File] = [Path(digest) for digest in form.all("digests") if digest in known]
    if not (files := files + form.sources("files")):
        raise FormError(dict.fromkeys(("digests", "files"), _("Choose at least one file.")))
    options = DeliveryOptions(dry_run=visit.is_preview, on_progress=visit.on_progress)
    report = deliveries.withdraw(workspace.location, files, form.hints(), options)
    return Page("withdrawn.html", report=report, names=workspace.names())


def _understood(files: list[Source], hints: FileHints, terms: Path) -> dict[str, Any] | None:
    """Describe the files by themselves. Some can be read only with all that the terms say."""
    zone = ("timezone", None, read_config(terms, []).timezone)
    with suppress(InputError):
        return meter_files.inspect(files, FileHints((zone, *hints.given)))
    return None
