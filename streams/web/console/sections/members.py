"""The members: their details in the register, and their dates and meters in the terms."""

from dataclasses import replace
from typing import Any

from settlement.model.base import Key
from settlement.model.config import Community
from streams.documents.language import N_, _
from streams.errors import InputError, NotFoundError
from streams.inputs.bank_details import mandate_fault
from streams.inputs.register import faults_by_field
from streams.inputs.register_sheet import EMPTY_REGISTER, RegisterSheet
from streams.services import membership
from streams.services.editing import open_terms
from streams.web.console.fields import (
    MEMBERSHIP,
    METER,
    PARTY,
    SPLIT_COLUMNS,
    Field,
    faults_at,
    files_digest,
    filled,
    read_fields,
    refuse_faults,
    refuse_outdated,
    saved_terms,
)
from streams.web.console.forms import Form, FormError
from streams.web.console.routing import Done, Page, Visit, action, page

_ID = Field(("id",), N_("Member's number"), hint=N_("It cannot be changed later."), required=True)
_METER = Field(("meters",), N_("Meter"), hint=N_("As the files name it."), required=True)


@page("members", needs_books=False)
def members(visit: Visit) -> Page:
    workspace, digest, fault = visit.workspace, files_digest(visit.workspace), ""
    if not workspace.terms.exists():
        return Page("terms.html", config=None, fault="", digest=digest)
    config = open_terms(workspace)[1]
    try:
        sheet = membership.open_register(workspace)
    except InputError as error:
        sheet, fault = RegisterSheet("", EMPTY_REGISTER), str(error)
    listed = membership.listed_members(config, sheet)
    issuer = config.invoicing.model_dump() if config.invoicing else {}
    needed = ("name", "street", "postcode", "city", "country", "iban")
    return Page(
        "members.html",
        listed=listed,
        clock=config.clock,
        labels={one.name: one.label for one in PARTY},
        own_lacks=[name for name in needed if not issuer.get(name)],
        strays=membership.meters_without_member(workspace, config),
        strangers=sorted(sheet.rows.keys() - {one.terms.id for one in listed}),
        fault=fault,
        digest=digest,
    )


@page("edit-member", section="members", needs_books=False)
def edit_member(visit: Visit) -> Page:
    digest, member = files_digest(visit.workspace), visit.query.get("id", "")
    document, config = open_terms(visit.workspace)
    sheet, place = membership.open_register(visit.workspace), _place(config, member)
    own, meters = _membership_fields(config, _entry(document.tables, place))
    return Page(
        "member-edit.html",
        member=membership.listed_members(config, sheet)[place],
        fields=_party_fields(sheet, member),
        own=own,
        meters=meters,
        currency=config.currency,
        digest=digest,
    )


@page("new-member", section="members", needs_books=False)
def new_member(visit: Visit) -> Page:
    digest, config = files_digest(visit.workspace), open_terms(visit.workspace)[1]
    own = _newcomer_fields(config)
    own[1] = replace(own[1], shown=visit.query.get("meter", ""))
    fields = own + _party_fields(membership.open_register(visit.workspace), "")
    return Page("member-edit.html", member=None, fields=fields, digest=digest)


@action("save-member", on="edit-member")
def save_member(visit: Visit) -> Done:
    refuse_outdated(visit)
    _place(open_terms(visit.workspace)[1], member := visit.query.get("id", ""))
    texts = _details(visit.form, membership.open_register(visit.workspace), member)
    membership.edit_register(visit.workspace, {member: texts})
    return Done(_("The details have been saved."), "members")


@action("save-membership", on="edit-member", previewed=True)
def save_membership(visit: Visit) -> Page | Done:
    refuse_outdated(visit)
    document, config = open_terms(visit.workspace)
    at: Key = ("members", place := _place(config, visit.query.get("id", "")))
    own, groups = _membership_fields(config, entry := _entry(document.tables, place))
    fields = own + [one for group in groups for one in group]
    values = read_fields(visit.form, fields, config.currency)
    meters = [dict(meter) for meter in entry["meters"]]
    for key, value in values.items():
        if key[0] == "meters":
            meters[int(key[1])][key[2]] = value
        else:
            document.put((*at, *key), value)
    if meters[-1] and not meters[-1].get("id"):
        raise FormError({groups[-1][0].name: _("This is needed.")})
    if not (kept := [meter for meter in meters if meter.get("id")]):
        raise FormError({groups[0][0].name: _("This is needed.")})
    written = document.tables["members"][place].get("meters", [])
    if len(kept) == len(written) and not meters[-1]:  # in place, so that comments stay
        for key, value in values.items():
            if key[0] == "meters" and isinstance(written[int(key[1])], dict):
                document.put((*at, *key), value)
            elif key[0] == "meters":
                document.put((*at, *key[:2]), meters[int(key[1])])
    elif meters != entry["meters"]:
        document.put((*at, "meters"), [m if len(m) > 1 else m["id"] for m in kept])
    with faults_at(replace(one, key=(*at, *one.key)) for one in fields):
        return _saved(visit, document.text, config)


@action("add-member", on="new-member", previewed=True)
def add_member(visit: Visit) -> Page | Done:
    refuse_outdated(visit)
    workspace, form = visit.workspace, visit.form
    (document, config), sheet = open_terms(workspace), membership.open_register(workspace)
    values = read_fields(form, fields := _newcomer_fields(config), config.currency)
    member, meter = str(values[_ID.key]), values[_METER.key]
    if any(other.id == member for other in config.members):
        raise FormError({"id": _("Another member has this number.")})
    sheet.edited(row := {member: _details(form, sheet, "")})  # it must fit before the terms change
    share = values.get(("share",))
    meters = [meter if share is None else {"id": meter, "share": share}]
    document.append("members", {"id": member, "joined": values.get(("joined",)), "meters": meters})
    at: Key = ("members", len(config.members))
    places = [*fields, replace(_METER, key=("meters", 0), alias=_METER.name)]
    with faults_at(replace(one, key=(*at, *one.key)) for one in places):
        outcome = _saved(visit, document.text, config)
    if not visit.is_preview:
        membership.edit_register(workspace, row)
    return outcome


@action("remove-member", on="edit-member", previewed=True)
def remove_member(visit: Visit) -> Page | Done:
    """Take out a member who was listed by mistake. Its documents still need its register's row."""
    refuse_outdated(visit)
    document, config = open_terms(visit.workspace)
    document.put(("members", _place(config, visit.query.get("id", ""))), None)
    return _saved(visit, document.text, config)


@action("upload-register", on="members")
def upload_register(visit: Visit) -> Done:
    refuse_outdated(visit)
    if not (uploads := visit.form.uploads("register")):
        raise FormError({"register": _("Choose at least one file.")})
    try:
        sheet = RegisterSheet(uploads[0].name, uploads[0].content)
    except InputError as error:
        raise FormError({"register": str(error)}) from None
    if not any(member.id in sheet.rows for member in open_terms(visit.workspace)[1].members):
        raise FormError(
            {"register": _("It has none of the members' numbers that are listed here.")}
        )
    membership.replace_register(visit.workspace, sheet)
    return Done(_("The list has been replaced. A copy of the old one is kept."), "members")


def _saved(visit: Visit, text: str, config: Community) -> Page | Done:
    listed = membership.listed_members(config, membership.open_register(visit.workspace))
    done = Done(_("The membership has been saved."), "members")
    return saved_terms(visit, text, done, names={one.terms.id: one.name for one in listed})


def _place(config: Community, member: str) -> int:
    for place, one in enumerate(config.members):
        if one.id == member:
            return place
    raise NotFoundError(_("There is no such member."))


def _entry(tables: dict[str, Any], place: int) -> dict[str, Any]:
    """A member's table, with each meter as a table, and an empty one for a further meter."""
    entry: dict[str, Any] = tables["members"][place]
    meters = [{"id": m} if isinstance(m, str) else m for m in entry.get("meters", [entry["id"]])]
    return entry | {"meters": [*meters, {}]}


def _meter_fields(config: Community) -> tuple[Field, ...]:
    return METER if config.sharing.allocation in ("static", "redistributed") else METER[:3]


def _newcomer_fields(config: Community) -> list[Field]:
    return [_ID, _METER, MEMBERSHIP[0], *_meter_fields(config)[3:]]


def _membership_fields(
    config: Community, entry: dict[str, Any]
) -> tuple[list[Field], list[list[Field]]]:
    groups = (
        [
            replace(one, key=("meters", n, *one.key), alias=f"{one.name}-{n + 1}")
            for one in _meter_fields(config)
        ]
        for n in range(len(entry["meters"]))
    )
    clock = config.clock
    return filled(MEMBERSHIP, entry, clock), [filled(group, entry, clock) for group in groups]


def _party_fields(sheet: RegisterSheet, member: str) -> list[Field]:
    """The fields of a member's details, with names and streets split as the register has them."""
    optional = (*SPLIT_COLUMNS, "name")
    fields = (one for one in PARTY if one.name in sheet.fields or one.name not in optional)
    return filled(fields, sheet.rows.get(member, {}))


def _details(form: Form, sheet: RegisterSheet, member: str) -> dict[str, str]:
    """Return the details that the form changes, once they are checked."""
    values = read_fields(form, _party_fields(sheet, member))
    texts = {str(key[0]): str(value or "") for key, value in values.items()}
    faults = faults_by_field(sheet.rows.get(member, {}) | texts, sheet.date_order)
    if texts.get("mandate") and (cause := mandate_fault(texts["mandate"])):
        faults["mandate"] = cause
    refuse_faults(faults)
    return texts
