"""Prices, fees and VAT: dated changes, corrections, and edits that were made elsewhere."""

import re
from dataclasses import replace
from typing import Any

from settlement.model.config import Community
from streams.documents.language import N_, _
from streams.errors import InputError
from streams.inputs.config_file import read_config, toml_text
from streams.inputs.terms_document import value_at
from streams.services import editing
from streams.services.backups import LOGO_FILES
from streams.web.console.fields import (
    MEMBERSHIP,
    METER,
    TERMS,
    Field,
    faults_at,
    files_digest,
    filled,
    read_fields,
    refuse_outdated,
    saved_terms,
)
from streams.web.console.forms import FormError
from streams.web.console.routing import Done, Page, Visit, action, page

_FROM = Field(("from",), N_("From this day on"), "date", required=True)


@page("terms", needs_books=False)
def terms(visit: Visit) -> Page:
    workspace = visit.workspace
    shown = Page("terms.html", digest=files_digest(workspace), config=None, fault="", text="")
    if not workspace.terms.exists():
        return shown
    try:
        shown.values["text"] = text = toml_text(workspace.terms, [])
        document, config = editing.open_terms(workspace)
    except InputError as error:
        shown.values["fault"] = str(error)
        if line := re.search(r"\.toml:(\d+): ", str(error)):
            shown.values["line"] = line[1], text.split("\n")[int(line[1]) - 1]
        return shown
    try:
        shown.values |= {"edits": editing.unapplied_edits(workspace, config), "warnings": []}
    except InputError as error:
        if error.code == "bad_configuration":
            shown.values["fault"] = str(error)
            return shown
        shown.values |= {"edits": [], "warnings": [str(error)]}  # such as Kafka being away
    tables = document.tables
    changes = [
        (place, config.clock.local(config.clock.seconds(change.start)).date(), entry)
        for place, change in config.changes_in_order()
        for entry in [{k: v for k, v in tables["changes"][place].items() if k != "from"}]
    ]
    shown.values |= {
        "config": config,
        "currency": config.currency,
        "fields": _base_fields(config, tables),
        "change_fields": _change_fields(config, tables),
        "changes": changes,
        "known": {one.name: one for one in (*MEMBERSHIP, *METER, *TERMS)},
    }
    return shown


@action("correct-terms", on="terms", previewed=True)
def correct(visit: Visit) -> Page | Done:
    refuse_outdated(visit)
    document, config = editing.open_terms(visit.workspace)
    fields = _base_fields(config, document.tables)
    for key, value in read_fields(visit.form, fields, config.currency).items():
        document.put(key, value)
    with faults_at(fields):
        return saved_terms(visit, document.text, _saved(), restate=True)


@action("add-change", on="terms", previewed=True)
def add_change(visit: Visit) -> Page | Done:
    refuse_outdated(visit)
    document, config = editing.open_terms(visit.workspace)
    fields = _change_fields(config, document.tables)
    values = read_fields(visit.form, fields, config.currency)
    entry: dict[str, Any] = {"from": values.pop(_FROM.key)}
    if not values:
        raise FormError({fields[1].name: _("Fill in at least one new value.")})
    for (table, name), value in values.items():
        entry.setdefault(str(table), {})[name] = value
    document.append("changes", entry)
    with faults_at(replace(f, key=("changes", len(config.changes), *f.key)) for f in fields):
        return saved_terms(visit, document.text, _saved())


@action("drop-change", on="terms", previewed=True)
def drop_change(visit: Visit) -> Page | Done:
    refuse_outdated(visit)
    document, config = editing.open_terms(visit.workspace)
    if (place := visit.form.whole_number("place")) is None or place >= len(config.changes):
        raise InputError(_("There is no such change."))
    document.put(("changes", place) if len(config.changes) > 1 else ("changes",), None)
    return saved_terms(visit, document.text, _saved())


@action("apply-terms", on="terms", previewed=True)
def apply_file(visit: Visit) -> Page | Done:
    return saved_terms(visit, toml_text(visit.workspace.terms, []), _saved())


@action("repair-terms", on="terms", previewed=True)
def repair(visit: Visit) -> Page | Done:
    refuse_outdated(visit)
    path, text = visit.workspace.terms, re.sub(r"\r\n?", "\n", visit.form.required("text")) + "\n"
    try:
        issuer = read_config(path, [], text).invoicing
    except InputError as error:
        raise FormError({"text": str(error)}) from None
    if issuer and issuer.logo not in ("", *(str(path.absolute().parent / n) for n in LOGO_FILES)):
        cause = _("Take out the logo's line, and upload the logo with the community's details.")
        raise FormError({"text": cause})
    return saved_terms(visit, text, _saved())


@action("write-terms", on="terms")
def write_from_books(visit: Visit) -> Done:
    refuse_outdated(visit)
    editing.write_terms_in_force(visit.workspace)
    return Done(_("The terms have been written from the books."), "terms")


def _saved() -> Done:
    return Done(_("The terms have been saved."), "terms")


def _base_fields(config: Community, tables: dict[str, Any]) -> list[Field]:
    has_price = config.sharing.rule == "price" and not config.sharing.virtual
    fields = filled(TERMS, tables)
    # An emptied price would become one that nobody has agreed.
    return [
        replace(one, required=one.required or (one.name == "internal_price" and bool(one.shown)))
        for one in fields
        if one.key[0] != "sharing" or has_price or one.shown
    ]


def _change_fields(config: Community, tables: dict[str, Any]) -> list[Field]:
    """Fields for the keys that are plain numbers at all times. A change would flatten others."""
    versions = [tables, *tables.get("changes", [])]
    return [_FROM] + [
        replace(one, shown="", required=False, hint="")
        for one in _base_fields(config, tables)
        if not any(isinstance(value_at(version, one.key), dict) for version in versions)
    ]
