"""Setting up an empty folder from the grid operator's files."""

from dataclasses import replace

from settlement.model.base import Key
from streams.documents.language import N_, _
from streams.inputs.hints import OPTIONS
from streams.services.editing import open_terms
from streams.services.setting_up import ZONES, SetupDraft, draft_setup, set_up
from streams.web.console.fields import METER, TERMS, Field, country_names, faults_at, read_fields
from streams.web.console.forms import Form, FormError
from streams.web.console.routing import Page, Visit, action, page

_KEYS = {
    "dynamic": N_("In proportion to what each one uses at the time"),
    "static": N_("By fixed shares, which you give below"),
}
_COLLECTS = {
    "shared": N_("Only shared energy and fees; members keep their suppliers"),
    "everything": N_("All energy; the community has one connection, and buys for all"),
}
_VAT = {
    "": N_("Please choose"),
    "charged": N_("The community charges VAT"),
    "small_business": N_("No VAT: it is a small business"),
    "not_a_business": N_("No VAT: it is not a business"),
}


@page("setup", section="terms", needs_books=False)
def setup(visit: Visit) -> Page:
    form, workspace = visit.form, visit.workspace
    is_set_up = workspace.terms.exists() or workspace.community()
    if form.action == "set-up" and form.kept("readings") and not is_set_up:
        return _asking(form)
    return Page("setup.html", countries=country_names(ZONES), is_set_up=is_set_up)


@action("read-files", on="setup")
def ask(visit: Visit) -> Page:
    return _asking(visit.form)


def _asking(form: Form) -> Page:
    draft = _draft(form)
    values = {"fields": _questions(draft), "meters": _meters(draft), "currency": draft.currency}
    return Page("setup-terms.html", draft=draft, carried=["readings", *OPTIONS], **values)


@action("set-up", on="setup")
def write_files(visit: Visit) -> Page:
    form = visit.form
    questions, meters = _questions(draft := _draft(form)), _meters(draft)
    fields = [replace(one, shown="") for own in (questions, *meters.values()) for one in own]
    given = read_fields(form, fields, draft.currency)
    answers = {one.key: given[one.key] for one in questions if one.key in given}
    _settle_vat(answers)
    if draft.has_incentive:
        part, price = float(str(answers.pop(("producers",)))), answers.pop(("incentive",))
        parts = {"producers": part, "consumers": round(1 - part, 12)}
        answers["sharing", "incomes"] = [{"name": "incentive", "price": price, "parts": parts}]
        answers["sharing", "virtual"], answers["sharing", "allocation"] = True, "dynamic"
    members = {meter: str(given["member", meter]) for meter in meters}
    shares = {m: float(str(given["share", m])) for m in meters if ("share", m) in given}
    if (answers.get(("sharing", "allocation")) == "static") != bool(shares):
        raise FormError({"allocation": _("Give shares below if they are fixed, and only then.")})
    if round(sum(shares.values()), 9) > 1:
        raise FormError({"allocation": _("The shares add up to more than 100 %%.")})
    with faults_at(questions):
        set_up(visit.workspace, draft, answers, members, shares)
    config = open_terms(visit.workspace)[1]
    return Page("setup-done.html", config=config, carried=["readings", *OPTIONS])


def _draft(form: Form) -> SetupDraft:
    if (country := form.text("country")) not in ZONES:
        raise FormError({"country": _("Choose one of these.")})
    if not (files := form.sources("readings")):
        raise FormError({"readings": _("Choose at least one file.")})
    return draft_setup(files, form.hints(), country)


def _questions(draft: SetupDraft) -> list[Field]:
    fields = [Field(("invoicing", "name"), N_("The community's name"))]
    if draft.has_incentive:
        fields += [
            Field(("incentive",), N_("Incentive on shared energy"), "price", required=True),
            Field(("producers",), N_("The producers' part of it"), "part", required=True),
        ]
    else:
        if not draft.is_allocated:
            key, label = ("sharing", "allocation"), N_("How shared energy is divided")
            fields.append(Field(key, label, required=True, options=_KEYS, shown=draft.usual_key))
        if draft.country == "CH" and not draft.is_allocated:
            key, label = ("billing", "collects"), N_("What the community invoices")
            fields.append(Field(key, label, required=True, options=_COLLECTS, shown="everything"))
        fields += [replace(one, required=True) for one in TERMS[:2]]
    vat = Field(("vat",), N_("VAT"), required=True, options=_VAT)
    sales = replace(TERMS[8], hint=N_("If empty, none, as for households."))
    return [*fields, *TERMS[2:7], vat, TERMS[7], sales]


def _meters(draft: SetupDraft) -> dict[str, list[Field]]:
    meters = {}
    for n, (meter, member) in enumerate(draft.members.items(), 1):
        own = Field(("member", meter), N_("Member's number"), required=True, shown=member)
        meters[meter] = [replace(own, alias=f"member-{n}")]
        if meter in draft.consumers and not (draft.is_allocated or draft.has_incentive):
            meters[meter].append(replace(METER[3], key=("share", meter), alias=f"share-{n}"))
    return meters


def _settle_vat(answers: dict[Key, object]) -> None:
    choice, rate = answers.pop(("vat",)), answers.get(("billing", "vat_rate"))
    if choice == "charged":
        if not rate:
            raise FormError({"vat_rate": _("This is needed.")})
        answers.setdefault(("billing", "sales_vat_rate"), 0.0)
    elif rate:
        raise FormError({"vat_rate": _("Leave this empty if no VAT is charged.")})
    else:
        answers["invoicing", "vat_exemption"] = choice
